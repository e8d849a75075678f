//! The `pg_scheduler.*` settings, and the server's own that we read.

use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting, pg_sys};
use std::ffi::CStr;
use std::io::Write;

/// The ceiling of `max_executors` and of `max_tickers`.
pub const MOST_OF_A_KIND: usize = 64;

static ENABLED: GucSetting<bool> = GucSetting::<bool>::new(true);
static MAX_PAYLOAD_SIZE: GucSetting<i32> = GucSetting::<i32>::new(16 << 20);
static MAX_EXECUTORS: GucSetting<i32> = GucSetting::<i32>::new(32);
static MAX_TICKERS: GucSetting<i32> = GucSetting::<i32>::new(4);

pub fn init() {
    let plain = GucFlags::default();
    GucRegistry::define_bool_guc(
        c"pg_scheduler.enabled",
        c"Fire schedules and run SQL jobs.",
        c"",
        &ENABLED,
        GucContext::Suset,
        plain,
    );
    let size = c"The largest payload, result or checkpoint.";
    GucRegistry::define_int_guc(
        c"pg_scheduler.max_payload_size",
        size,
        c"",
        &MAX_PAYLOAD_SIZE,
        1024,
        128 << 20,
        GucContext::Suset,
        GucFlags::UNIT_BYTE,
    );
    let executors = c"The most processes that run SQL jobs at once, in all databases.";
    GucRegistry::define_int_guc(
        c"pg_scheduler.max_executors",
        executors,
        c"",
        &MAX_EXECUTORS,
        0,
        MOST_OF_A_KIND as i32,
        GucContext::Sighup,
        plain,
    );
    let tickers = c"The most databases that have a ticker at once. Others take turns.";
    GucRegistry::define_int_guc(
        c"pg_scheduler.max_tickers",
        tickers,
        c"",
        &MAX_TICKERS,
        1,
        MOST_OF_A_KIND as i32,
        GucContext::Sighup,
        plain,
    );
}

pub fn enabled() -> bool {
    ENABLED.get()
}

pub fn max_payload_size() -> usize {
    MAX_PAYLOAD_SIZE.get() as usize
}

pub fn max_executors() -> usize {
    MAX_EXECUTORS.get() as usize
}

pub fn max_tickers() -> usize {
    MAX_TICKERS.get() as usize
}

pub(in crate::pg) fn has_assertions() -> bool {
    static IS_ON: std::sync::LazyLock<bool> = std::sync::LazyLock::new(|| {
        // SAFETY: every server has the setting, and its value is a C string.
        unsafe {
            CStr::from_ptr(pg_sys::GetConfigOption(c"debug_assertions".as_ptr(), false, false)) == c"on"
        }
    });
    *IS_ON
}

/// The session's `application_name` and process id.
pub fn session_label() -> super::text::Text {
    // SAFETY: the setting is a C string of ASCII, or null before the session is set up.
    let name = unsafe { pg_sys::application_name.as_ref().map_or(c"", |name| CStr::from_ptr(name)) };
    let mut label = Vec::with_capacity(name.count_bytes() + 12);
    label.extend(name.to_bytes());
    label.extend((!name.is_empty()).then_some(b':'));
    let _ = write!(label, "{}", super::process::pid());
    super::text::Text::from_bytes(&label)
}

/// Overrides a setting for the rest of a worker's life, whatever the database or the role says.
pub fn force(name: &CStr, value: &CStr) {
    // SAFETY: both are C strings.
    unsafe {
        pg_sys::SetConfigOption(
            name.as_ptr(),
            value.as_ptr(),
            pg_sys::GucContext::PGC_SUSET,
            pg_sys::GucSource::PGC_S_OVERRIDE,
        )
    };
}

/// As `SET LOCAL`.
pub(in crate::pg) fn set_local(name: &CStr, value: &CStr) {
    use pg_sys::{GucAction::GUC_ACTION_LOCAL, GucContext::PGC_SUSET, GucSource::PGC_S_SESSION};
    // SAFETY: both are C strings, and a transaction is open.
    unsafe {
        pg_sys::set_config_option(
            name.as_ptr(),
            value.as_ptr(),
            PGC_SUSET,
            PGC_S_SESSION,
            GUC_ACTION_LOCAL,
            true,
            0,
            false,
        )
    };
}
