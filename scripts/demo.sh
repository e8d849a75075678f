#!/usr/bin/env bash
# Usage: demo.sh BINDIR. Shows the main job on a throwaway cluster, which is deleted afterwards.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
bin=$1 folder=$(mktemp -d) dashboard=
cd "$folder"

server() { if [ "$(id -u)" = 0 ]; then setpriv --reuid nobody --regid "$(id -g nobody)" --clear-groups "$@"; else "$@"; fi; }
clean_up() {
  [ -z "$dashboard" ] || kill "$dashboard" 2>/dev/null || true
  server "$bin/pg_ctl" -s -D data -m immediate stop 2>/dev/null || true
  rm -rf "$folder"
}
trap clean_up EXIT

[ "$(id -u)" != 0 ] || chown nobody "$folder"
server "$bin/initdb" -D data -U postgres -A trust -E UTF8 --no-locale -N >/dev/null
# It listens only on a socket in a private folder, so no port is taken and no other user gets in.
server "$bin/pg_ctl" -s -D data -l log -o "-p 5432 -k $folder -h '' -c shared_preload_libraries=pg_scheduler" start
unset DATABASE_URL PGHOSTADDR PGSERVICE PGOPTIONS
export PGHOST=$folder PGPORT=5432 PGUSER=postgres PGDATABASE=postgres

"$bin/psql" -X --echo-all -q -v ON_ERROR_STOP=1 -P pager=off -P footer=off -f "$checkout/examples/demo.sql"

if [ -t 0 ]; then
  # In a session of its own, so that Ctrl-C in psql does not reach it.
  setsid "$checkout/target/release/pg-scheduler" dashboard --listen 127.0.0.1:0 >dashboard.log 2>&1 &
  dashboard=$!
  until [ -s dashboard.log ] || ! kill -0 "$dashboard" 2>/dev/null; do sleep 0.1; done
  cat dashboard.log
  echo "The cluster is deleted when you leave psql with \\q."
  trap : INT
  "$bin/psql" -X
fi
