//! Arrays in shared memory, and a mutex for their elements.

use super::error::Result;
use super::hot;
use crate::error;
use pgrx::pg_sys;
use std::cell::{RefCell, UnsafeCell};
use std::ffi::CStr;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicPtr, Ordering::Relaxed};

static PRELOADED: AtomicBool = AtomicBool::new(false);
static LOCK_TRANCHE: AtomicI32 = AtomicI32::new(0);

pub fn is_preloading() -> bool {
    // SAFETY: only reads the process's state.
    unsafe { pg_sys::process_shared_preload_libraries_in_progress }
}

pub fn require_preload() -> Result<()> {
    if PRELOADED.load(Relaxed) {
        return Ok(());
    }
    Err(error!(WrongState, "pg_scheduler is not in shared_preload_libraries")
        .hint("Add shared_preload_libraries = 'pg_scheduler' to postgresql.conf and restart the server."))
}

/// Elements hold no pointers, and start again from their default after a crash.
pub struct SharedArray<T> {
    name: &'static CStr,
    length: usize,
    first: AtomicPtr<T>,
}

pub trait Region {
    fn size(&self) -> usize;
    fn attach(&self);
}

impl<T: Default + Sync> SharedArray<T> {
    pub const fn new(name: &'static CStr, length: usize) -> Self {
        Self { name, length, first: AtomicPtr::new(std::ptr::null_mut()) }
    }

    pub fn all(&self) -> &'static [T] {
        let first = self.first.load(Relaxed);
        assert!(!first.is_null(), "shared memory is not attached");
        // SAFETY: `attach` filled this many elements, and the segment outlives the process.
        unsafe { std::slice::from_raw_parts(first, self.length) }
    }
}

impl<T: Default + Sync> Region for SharedArray<T> {
    fn size(&self) -> usize {
        size_of::<T>() * self.length
    }

    fn attach(&self) {
        let mut existed = false;
        // SAFETY: the postmaster runs this alone, and the server aligns the space to a cache line.
        unsafe {
            let first = pg_sys::ShmemInitStruct(self.name.as_ptr(), self.size(), &mut existed).cast::<T>();
            if !existed {
                (0..self.length).for_each(|index| first.add(index).write(T::default()));
            }
            self.first.store(first, Relaxed);
        }
    }
}

type Hook = Option<unsafe extern "C-unwind" fn()>;

#[derive(Default)]
struct Registry {
    regions: Vec<&'static dyn Region>,
    next_startup: Hook,
    #[cfg(not(feature = "pg14"))]
    next_request: Hook,
}

thread_local!(static REGISTRY: RefCell<Registry> = RefCell::default());

#[pgrx::pg_guard]
unsafe extern "C-unwind" fn request_space() {
    // SAFETY: called at the one moment when space may be requested, after the hook before ours.
    REGISTRY.with_borrow(|registry| unsafe {
        #[cfg(not(feature = "pg14"))]
        if let Some(next) = registry.next_request {
            pg_sys::ffi::pg_guard_ffi_boundary(|| next());
        }
        pg_sys::RequestAddinShmemSpace(registry.regions.iter().map(|region| region.size() + 1024).sum());
    });
}

#[pgrx::pg_guard]
unsafe extern "C-unwind" fn attach_all() {
    // SAFETY: called by the postmaster once shared memory exists, after the hook before ours.
    REGISTRY.with_borrow(|registry| unsafe {
        if let Some(next) = registry.next_startup {
            pg_sys::ffi::pg_guard_ffi_boundary(|| next());
        }
        LOCK_TRANCHE.store(pg_sys::LWLockNewTrancheId(), Relaxed);
        pg_sys::LWLockRegisterTranche(LOCK_TRANCHE.load(Relaxed), c"pg_scheduler".as_ptr());
        registry.regions.iter().for_each(|region| region.attach());
    });
}

/// Call once, while the library is being preloaded.
pub fn init(regions: Vec<&'static dyn Region>) {
    // SAFETY: hooks are chained during preloading, when nothing else runs.
    unsafe {
        REGISTRY.set(Registry {
            regions,
            next_startup: std::ptr::replace(&raw mut pg_sys::shmem_startup_hook, Some(attach_all)),
            #[cfg(not(feature = "pg14"))]
            next_request: std::ptr::replace(&raw mut pg_sys::shmem_request_hook, Some(request_space)),
        });
        #[cfg(feature = "pg14")]
        request_space();
    }
    PRELOADED.store(true, Relaxed);
}

pub struct Mutex<T> {
    lock: UnsafeCell<pg_sys::LWLock>,
    value: UnsafeCell<T>,
}

// SAFETY: the value is only reached through `with`, under the lock.
unsafe impl<T: Send> Sync for Mutex<T> {}

impl<T: Default> Default for Mutex<T> {
    fn default() -> Self {
        let mut lock = pg_sys::LWLock::default();
        // SAFETY: an unheld lock contains no pointers, so it may be moved afterwards.
        unsafe { pg_sys::LWLockInitialize(&mut lock, LOCK_TRANCHE.load(Relaxed)) };
        Self { lock: lock.into(), value: T::default().into() }
    }
}

impl<T> Mutex<T> {
    /// `work` must be brief, and must not call `with` again.
    pub fn with<R>(&self, work: impl FnOnce(&mut T) -> R) -> R {
        // SAFETY: the lock makes the reference unique, and is released once on either path.
        unsafe {
            hot::LWLockAcquire(self.lock.get(), pg_sys::LWLockMode::LW_EXCLUSIVE);
            let on_panic = Release(self.lock.get());
            let result = work(&mut *self.value.get());
            std::mem::forget(on_panic);
            hot::LWLockRelease(self.lock.get());
            result
        }
    }
}

/// No rollback follows a panic at a transaction's end, so the lock would stay held, and block every later commit.
struct Release(*mut pg_sys::LWLock);

impl Drop for Release {
    #[cold]
    fn drop(&mut self) {
        // SAFETY: the lock is held. Releasing it ends a hold-off, which a server error has already zeroed.
        unsafe {
            pg_sys::InterruptHoldoffCount = pg_sys::InterruptHoldoffCount.max(1);
            hot::LWLockRelease(self.0);
        }
    }
}

/// A header and an array under one lock, for more than would fit on the stack while it is set up.
pub struct Arena<H, T> {
    header: SharedArray<Mutex<H>>,
    elements: SharedArray<Guarded<T>>,
}

#[derive(Default)]
#[repr(transparent)]
struct Guarded<T>(UnsafeCell<T>);

// SAFETY: only `Arena::with` reaches the value, under the header's lock.
unsafe impl<T: Send> Sync for Guarded<T> {}

impl<H: Default + Send, T: Default + Send> Arena<H, T> {
    pub const fn new([header, elements]: [&'static CStr; 2], length: usize) -> Self {
        Self { header: SharedArray::new(header, 1), elements: SharedArray::new(elements, length) }
    }
}

impl<H: Default + Send + 'static, T: Default + Send + 'static> Arena<H, T> {
    /// As `Mutex::with`.
    pub fn with<R>(&self, work: impl FnOnce(&mut H, &mut [T]) -> R) -> R {
        let elements = self.elements.all();
        self.header.all()[0].with(|header| {
            let first = UnsafeCell::raw_get(elements.as_ptr().cast::<UnsafeCell<T>>());
            // SAFETY: the lock makes the slice unique, and a `Guarded` has the layout of its value.
            work(header, unsafe { std::slice::from_raw_parts_mut(first, elements.len()) })
        })
    }
}

impl<H: Default + Send, T: Default + Send> Region for Arena<H, T> {
    fn size(&self) -> usize {
        self.header.size() + self.elements.size()
    }

    fn attach(&self) {
        self.header.attach();
        self.elements.attach();
    }
}

#[cfg(any(test, feature = "pg_test"))]
#[pgrx::pg_schema]
mod tests {
    use super::*;
    use pgrx::pg_test;

    #[pg_test]
    fn a_panic_or_an_error_under_a_mutex_releases_it_without_a_rollback() {
        // SAFETY: only reads the backend's state. Each held lock counts as a hold-off.
        let hold_offs = || unsafe { pg_sys::InterruptHoldoffCount };
        // SAFETY: the server refuses this size with an error.
        let refused = || _ = unsafe { pg_sys::palloc(usize::MAX) };
        let mutex = Mutex::<u8>::default();
        for fail in [|| panic!("on purpose"), refused] as [fn(); 2] {
            let work = std::panic::AssertUnwindSafe(|| mutex.with(|_| fail()));
            assert!(std::panic::catch_unwind(work).is_err());
            assert_eq!(hold_offs(), 0);
            mutex.with(|count| *count += 1);
        }
        assert_eq!(mutex.with(|count| *count), 2);
    }
}
