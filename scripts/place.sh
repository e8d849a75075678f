#!/usr/bin/env bash
# Usage: place.sh LIBRARY PKGLIBDIR SHAREDIR
# Puts a built library and the two extensions' files where Postgres looks for them.
set -euo pipefail
cd "$(dirname "$0")/.."
library=$1 pkglibdir=$2 extensions=$3/extension
version=$(sed -n "s/^default_version = '\(.*\)'/\1/p" pg_scheduler.control)

umask 022
mkdir -p "$pkglibdir" "$extensions"
# A running server has the old file mapped, so it is replaced, never overwritten.
install -m 755 "$library" "$pkglibdir/pg_scheduler.so.new"
mv "$pkglibdir/pg_scheduler.so.new" "$pkglibdir/pg_scheduler.so"
# The files that `cargo pgrx` joins, in the order in which src/lib.rs names them.
mapfile -t parts < <(tr -d ' \n' <src/lib.rs | grep -oP 'extension_sql_file!\("\.\./\K[^"]+')
cat "${parts[@]:?src/lib.rs names no SQL file}" >"$extensions/pg_scheduler--$version.sql"
shopt -s nullglob
install -m 644 pg_scheduler.control sql/pg_scheduler--*--*.sql cron/pg_scheduler_cron.control "$extensions"
for script in cron/pg_scheduler_cron--*.sql; do
  scripts/assemble.sh "$script" >"$extensions/${script#cron/}"
done
