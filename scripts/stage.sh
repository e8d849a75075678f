#!/usr/bin/env bash
# Copies the Postgres of the given pg_config to a private folder and prints the copy's pg_config.
# Tests and demos install into the copy, so no existing cluster ever loads a development build.
# The copy lies outside the checkout because, under root, the server runs as another user.
set -euo pipefail
pg_config=$1
bindir=$("$pg_config" --bindir)
checkout=$(cd "$(dirname "$0")/.." && pwd)
identity=$(echo "$checkout $bindir $("$pg_config" --version) ${2:-}" | cksum | cut -d' ' -f1)
stage=${TMPDIR:-/tmp}/pg_scheduler-$(id -u)-$identity

umask 022
mkdir -p "$stage"
if [ ! -O "$stage" ] || [ -L "$stage" ]; then
  echo "$stage belongs to someone else: set TMPDIR" >&2
  exit 1
fi
# Postgres finds its files relative to its binary, so the folders keep their layout.
for option in --bindir --pkglibdir --sharedir --libdir --includedir-server; do
  source=$("$pg_config" "$option")
  mkdir -p "$stage$(dirname "$source")"
  case $option in
    --libdir | --includedir-server) [ -e "$stage$source" ] || ln -sfn "$source" "$stage$source" ;;
    *) mkdir -p "$stage$source" && cp -RLu --preserve=timestamps "$source/." "$stage$source" ;;
  esac
done
# Unpacked Debian packages, separated by colons.
IFS=: read -ra addons <<<"${ADDONS:-}"
for addon in "${addons[@]}"; do
  cp -RLu --preserve=timestamps "$addon/usr/lib/postgresql" "$stage/usr/lib"
  cp -RLu --preserve=timestamps "$addon/usr/share/postgresql" "$stage/usr/share"
done
echo "$stage$bindir/pg_config"
