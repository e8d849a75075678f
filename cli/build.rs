//! Links libpq. The library itself is enough: no headers, and so no development package.

use std::env::var;
use std::process::Command;

fn output(program: &str, argument: &str) -> Option<String> {
    let done = Command::new(program).arg(argument).output().ok().filter(|done| done.status.success())?;
    Some(String::from_utf8(done.stdout).ok()?.trim().into())
}

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rerun-if-env-changed=PQ_LIB_DIR");
    let is_apple = var("CARGO_CFG_TARGET_VENDOR").is_ok_and(|vendor| vendor == "apple");
    let file = if is_apple { "libpq.5.dylib" } else { "libpq.so.5" };
    // The compiler repeats the bare name if it does not find the file.
    let is_in_system = output("cc", &format!("-print-file-name={file}")).is_some_and(|path| path != file);
    let of_server = || output(&var("PG_CONFIG").unwrap_or("pg_config".into()), "--libdir");
    if let Some(folder) = var("PQ_LIB_DIR").ok().or_else(|| if is_in_system { None } else { of_server() }) {
        println!("cargo::rustc-link-search=native={folder}");
        println!("cargo::rustc-link-arg=-Wl,-rpath,{folder}");
    }
    println!(
        "cargo::rustc-link-lib={}",
        if is_apple { "pq".into() } else { format!("dylib:+verbatim={file}") }
    );
}
