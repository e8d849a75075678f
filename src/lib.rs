//! `pg_scheduler`: a scheduler and job queue inside Postgres. Start at `docs/architecture.md`.
#![deny(unsafe_code, clippy::undocumented_unsafe_blocks)]

mod access;
mod calendar;
mod check;
mod codes;
mod hints;
mod locks;
mod pg;
mod queue;
mod repair;
mod schedule;
mod sleep;
mod store;
mod stream;
mod worker;

#[allow(unsafe_code)]
mod extension {
    ::pgrx::pg_module_magic!(name, version);

    #[pgrx::pg_guard]
    pub extern "C-unwind" fn _PG_init() {
        // Loaded any later, the library does nothing but say that it must be preloaded.
        if crate::pg::shared::is_preloading() {
            crate::pg::init(crate::store::TABLES);
            crate::hints::init();
            crate::queue::consume::handover::init();
            crate::worker::init();
        }
    }

    // For `cargo pgrx`. The Makefile joins the same files in the same order.
    pgrx::extension_sql_file!("../sql/tables.sql", name = "tables", bootstrap);
    pgrx::extension_sql_file!("../sql/jobs.sql", name = "jobs");
    pgrx::extension_sql_file!("../sql/schedules.sql", name = "schedules");
    pgrx::extension_sql_file!("../sql/coordination.sql", name = "coordination");
    pgrx::extension_sql_file!("../sql/views.sql", name = "views");
    pgrx::extension_sql_file!("../sql/groups.sql", name = "groups", requires = ["views"]);
    pgrx::extension_sql_file!("../sql/batches.sql", name = "batches", requires = ["views"]);
    pgrx::extension_sql_file!("../sql/stats.sql", name = "stats", requires = ["views"]);
    pgrx::extension_sql_file!("../sql/verify.sql", name = "verify", requires = ["batches", "stats"]);
    pgrx::extension_sql_file!("../sql/health.sql", name = "health", requires = ["verify"]);
    pgrx::extension_sql_file!("../sql/import.sql", name = "import");
    pgrx::extension_sql_file!("../sql/finish.sql", name = "finish", finalize);
}

/// What `cargo pgrx test` asks the crate for.
#[cfg(test)]
pub mod pg_test {
    pub fn setup(_options: Vec<&str>) {}

    pub fn postgresql_conf_options() -> Vec<&'static str> {
        vec!["shared_preload_libraries = 'pg_scheduler'"]
    }
}
