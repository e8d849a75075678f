//! The server's own time zone database.

use super::interrupts::check_interrupts;
use pgrx::pg_sys;
use std::cell::OnceCell;
use std::collections::HashSet;
use std::ffi::{CStr, CString};

/// The server never frees a zone that it has loaded.
#[derive(Clone, Copy)]
pub struct ServerZone(*const pg_sys::pg_tz);

/// Whether `pg_timezone_names` lists the name. Listing reads every zone file, so it is done once.
fn is_listed(name: &str) -> bool {
    thread_local!(static NAMES: OnceCell<HashSet<String>> = const { OnceCell::new() });
    let list = || {
        let mut names = HashSet::new();
        // SAFETY: each zone is read before the next call, and the listing is closed.
        unsafe {
            let listing = pg_sys::pg_tzenumerate_start();
            while let Some(zone) = std::ptr::NonNull::new(pg_sys::pg_tzenumerate_next(listing)) {
                check_interrupts();
                let name = CStr::from_ptr(pg_sys::pg_get_timezone_name(zone.as_ptr()));
                names.insert(name.to_string_lossy().to_ascii_lowercase());
            }
            pg_sys::pg_tzenumerate_end(listing);
        }
        names
    };
    NAMES.with(|names| names.get_or_init(list).contains(&name.to_ascii_lowercase()))
}

impl ServerZone {
    /// Finds a zone by name, in any letter case. POSIX rules such as `UTC+3` are not names.
    pub fn named(name: &str) -> Option<Self> {
        let is_plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"/_+-".contains(&byte));
        // The server would take any name with a digit for a rule, and cache it for good.
        if name.is_empty()
            || !is_plain
            || (name.bytes().any(|byte| byte.is_ascii_digit()) && !is_listed(name))
        {
            return None;
        }
        let name = CString::new(name).ok()?;
        // SAFETY: the name is a C string, and the zone is checked for null before use.
        unsafe {
            let zone = pg_sys::pg_tzset(name.as_ptr());
            (!zone.is_null() && pg_sys::pg_tz_acceptable(zone)).then_some(Self(zone))
        }
    }

    pub fn name(self) -> String {
        // SAFETY: a loaded zone has a name.
        unsafe {
            CStr::from_ptr(pg_sys::pg_get_timezone_name(self.0.cast_mut())).to_string_lossy().into_owned()
        }
    }

    /// The offset at a Unix second, and the next second at which it may change.
    pub fn offset_until(self, second: i64) -> (i64, Option<i64>) {
        let (mut offset, mut boundary, mut later_offset, mut dst, mut later_dst) = (0, 0, 0, 0, 0);
        // SAFETY: every pointer is to a local, and the zone is loaded.
        let found = unsafe {
            pg_sys::pg_next_dst_boundary(
                &second,
                &mut offset,
                &mut dst,
                &mut boundary,
                &mut later_offset,
                &mut later_dst,
                self.0,
            )
        };
        (offset, (found == 1).then_some(boundary))
    }
}
