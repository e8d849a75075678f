#!/usr/bin/env bash
# Prints the pg_config to build for, or nothing if no server is installed yet.
# On Debian, the one on the PATH can belong to a client library of a version without a server.
for candidate in pg_config $(printf '%s\n' /usr/lib/postgresql/*/bin/pg_config | sort -rV); do
  if bindir=$("$candidate" --bindir 2>/dev/null) && [ -x "$bindir/postgres" ]; then
    echo "$bindir/pg_config"
    break
  fi
done
