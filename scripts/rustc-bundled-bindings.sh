#!/usr/bin/env bash
# A RUSTC_WRAPPER. With DOCS_RS=1, it makes pgrx use the bindings that it ships, so that the code can
# be checked for a Postgres version whose headers are not installed. Other crates refuse the flag.
[ "${CARGO_CRATE_NAME:-}" != pgrx_pg_sys ] || set -- "$@" --cfg docsrs
exec "$@"
