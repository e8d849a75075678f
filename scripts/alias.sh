#!/usr/bin/env bash
# Usage: alias.sh install | package | place SHAREDIR
# Installs or packages the alias extension pg_cron, for the server of PG_CONFIG. It has no library, so nothing is built.
set -euo pipefail
cd "$(dirname "$0")/.."
# shellcheck source=scripts/setup.sh
. scripts/setup.sh
umask 022

place() {
  local file version previous=1.0 extensions=$1/extension
  for file in "$extensions"/pg_cron.control "$extensions"/pg_cron--*.sql; do
    if [ -e "$file" ] && ! grep -q "pg_scheduler's alias" "$file"; then
      die "$file belongs to the real pg_cron, which is never overwritten. Uninstall that first."
    fi
  done
  mkdir -p "$extensions"
  install -m 644 cron/pg_cron.control "$extensions"
  # Migrations may name any of pg_cron's versions, and all are the same here.
  scripts/assemble.sh cron/pg_cron.sql >"$extensions/pg_cron--$previous.sql"
  for version in 1.1 1.2 1.3 1.4 1.4-1 1.5 1.6; do
    echo "-- Nothing changes in pg_scheduler's alias." >"$extensions/pg_cron--$previous--$version.sql"
    previous=$version
  done
}

package() {
  local version major root name
  version=$(sed -n "s/^default_version = '\(.*\)'/\1/p" pg_scheduler.control)
  major=$("$PG_CONFIG" --version | sed -E 's/[^0-9]*([0-9]+).*/\1/')
  name=postgresql-$major-scheduler-pg-cron root=$(mktemp -d)
  chmod 755 "$root"
  place "$root$("$PG_CONFIG" --sharedir)"
  mkdir -p "$root/DEBIAN" "${DIST:=dist}"
  cat >"$root/DEBIAN/control" <<CONTROL
Package: $name
Version: $version
Architecture: all
Maintainer: pg_scheduler contributors
Section: database
Priority: optional
Depends: postgresql-$major-scheduler (= $version)
Conflicts: postgresql-$major-cron
Description: CREATE EXTENSION pg_cron, served by pg_scheduler
 An alias for migrations and dumps that ask for pg_cron by name.
CONTROL
  dpkg-deb --root-owner-group --build "$root" "$DIST/${name}_${version}_all.deb"
  rm -rf "$root"
}

case ${1:-} in
  place) place "$2" ;;
  package) package ;;
  install)
    share=${DESTDIR:-}$("$PG_CONFIG" --sharedir)
    if mkdir -p "$share/extension" 2>/dev/null && [ -w "$share/extension" ]; then place "$share"; else as_root scripts/alias.sh place "$share"; fi
    say "Installed. CREATE EXTENSION pg_cron now works in a database that has pg_scheduler."
    ;;
  *) die "Usage: alias.sh install | package | place SHAREDIR" ;;
esac
