//! Numbers in shared memory that outlast a shutdown in a file, as the server's own statistics do.

use super::shared::Region;
use pgrx::pg_sys;
use std::ffi::c_int;
use std::path::Path;

/// List it after the regions that it fills. Both functions run in the postmaster, which may take no lock.
pub struct Keepsake {
    /// Within the data directory.
    pub path: &'static str,
    pub save: fn() -> Vec<i64>,
    /// The file may have been cut short.
    pub load: fn(&[i64]),
}

unsafe extern "C-unwind" fn save(exit_code: c_int, keepsake: pg_sys::Datum) {
    // SAFETY: the datum is the static that `attach` passed.
    let keepsake = unsafe { &*keepsake.cast_mut_ptr::<Keepsake>() };
    // After a crash, shared memory may hold anything.
    if exit_code == 0
        && let Ok(numbers) = std::panic::catch_unwind(keepsake.save)
        && !numbers.is_empty()
    {
        let _ = std::fs::write(keepsake.path, Vec::from_iter(numbers.into_iter().flat_map(i64::to_le_bytes)));
    }
}

impl Region for Keepsake {
    fn size(&self) -> usize {
        0
    }

    fn attach(&self) {
        // SAFETY: every region is a static, and the server's children forget the postmaster's callbacks.
        unsafe { pg_sys::on_shmem_exit(Some(save), std::ptr::from_ref(self).into()) };
        // A copy of the server gets the same numbers through the WAL.
        let is_copy = ["standby.signal", "recovery.signal"].iter().any(|name| Path::new(name).exists());
        if let Ok(bytes) = std::fs::read(self.path)
            && std::fs::remove_file(self.path).is_ok()
            && !is_copy
        {
            let numbers = Vec::from_iter(bytes.as_chunks().0.iter().copied().map(i64::from_le_bytes));
            let _ = std::panic::catch_unwind(|| (self.load)(&numbers));
        }
    }
}
