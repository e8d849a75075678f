//! The settings of pg_cron that migrations read or set, for a server that does not load it.

use crate::pg::server::process::server_setting;
use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting, pg_sys};
use std::ffi::{CString, c_char};

static TIMEZONE: GucSetting<Option<CString>> = GucSetting::<Option<CString>>::new(Some(c"GMT"));
static DATABASE_NAME: GucSetting<Option<CString>> = GucSetting::<Option<CString>>::new(None);
static LOG_RUN: GucSetting<bool> = GucSetting::<bool>::new(true);

/// Any database can have the jobs, so a migration that compares the setting with its own database goes on.
#[pgrx::pg_guard]
unsafe extern "C-unwind" fn show_database_name() -> *const c_char {
    // SAFETY: the catalog is read only in a transaction. The server copies the result at once.
    unsafe {
        let name = pg_sys::IsTransactionState().then(|| pg_sys::get_database_name(pg_sys::MyDatabaseId));
        name.filter(|name| !name.is_null()).map_or(c"".as_ptr(), |name| name.cast_const())
    }
}

pub(super) fn init() {
    if server_setting(c"shared_preload_libraries").contains("pg_cron") {
        return;
    }
    let plain = GucFlags::default();
    let about = c"The zone of the jobs that cron.schedule creates.";
    GucRegistry::define_string_guc(c"cron.timezone", about, c"", &TIMEZONE, GucContext::Userset, plain);
    let about = c"Record runs in cron.job_run_details.";
    GucRegistry::define_bool_guc(c"cron.log_run", about, c"", &LOG_RUN, GucContext::Suset, plain);
    // SAFETY: the hook has the server's signature, and raises no error of its own.
    unsafe {
        GucRegistry::define_string_guc_with_hooks(
            c"cron.database_name",
            c"Shows the current database, since each can have cron jobs.",
            c"",
            &DATABASE_NAME,
            GucContext::Sighup,
            plain,
            None,
            None,
            Some(show_database_name),
        );
    }
}
