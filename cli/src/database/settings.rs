//! The little that we add to what libpq reads from the URL, the environment and its files.

use super::libpq;
use anyhow::Context;
use std::env::{var, var_os};
use std::ffi::CStr;
use std::path::Path;
use std::sync::OnceLock;

const CONNECT_TIMEOUT: &str = "PGCONNECT_TIMEOUT";
const SYSTEM_ROOTS: [&str; 3] =
    ["/etc/ssl/certs/ca-certificates.crt", "/etc/pki/tls/certs/ca-bundle.crt", "/etc/ssl/cert.pem"];

static ADDED: OnceLock<&str> = OnceLock::new();

/// Gives each host 5 seconds. It takes a variable, because a setting would override a service file.
///
/// # Safety
/// No other thread may be running.
pub unsafe fn add_default_timeout() {
    if var_os(CONNECT_TIMEOUT).is_none() {
        // SAFETY: the caller's promise.
        unsafe { std::env::set_var(ADDED.get_or_init(|| CONNECT_TIMEOUT), "5") }
    }
}

/// The variable that is ours, and not for a job's program to inherit.
pub fn added_variable() -> Option<&'static str> {
    ADDED.get().copied()
}

pub(super) fn gather(url: &str) -> anyhow::Result<Vec<(&'static CStr, String)>> {
    let mut settings = vec![
        (c"fallback_application_name", "pg-scheduler".into()),
        (c"dbname", url.into()),
        (c"client_encoding", "UTF8".into()),
    ];
    // Before 16, libpq takes "system" for a file that is missing, and `sslmode=require` then verifies nothing.
    let roots = libpq::setting(url, "sslrootcert").or(var("PGSSLROOTCERT").ok());
    if roots.is_some_and(|roots| roots == "system") && libpq::major_version() < 16 {
        let mut files = var("SSL_CERT_FILE").into_iter().chain(SYSTEM_ROOTS.map(String::from));
        let file = files.find(|file| Path::new(file).exists());
        settings.push((
            c"sslrootcert",
            file.context("sslrootcert=system finds no certificates: set SSL_CERT_FILE")?,
        ));
        if libpq::setting(url, "sslmode").is_none() && var_os("PGSSLMODE").is_none() {
            settings.push((c"sslmode", "verify-full".into()));
        }
    }
    Ok(settings)
}
