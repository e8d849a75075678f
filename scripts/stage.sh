#!/usr/bin/env bash
# Copies the Postgres of the given pg_config to a private folder and prints the copy's pg_config.
# Tests and demos install into the copy, so no existing cluster ever loads a development build.
# The copy lies outside the checkout because, under root, the server runs as another user.
set -euo pipefail
pg_config=$1
bindir=$("$pg_config" --bindir)
checkout=$(cd "$(dirname "$0")/.." && pwd)
# shellcheck source=scripts/setup.sh
. "$checkout/scripts/setup.sh"
identity=$(echo "$checkout $bindir $("$pg_config" --version) ${2:-}" | cksum | cut -d' ' -f1)
stage=${TMPDIR:-/tmp}/pg_scheduler-$(id -u)-$identity

umask 022
mkdir -p "$stage"
if [ ! -O "$stage" ] || [ -L "$stage" ]; then die "$stage belongs to someone else: set TMPDIR."; fi

# Postgres finds its files relative to its binary, so the folders keep their layout.
copy_folders() {
  local option source
  for option in --bindir --pkglibdir --sharedir --libdir --includedir-server; do
    source=$("$pg_config" "$option")
    mkdir -p "$stage$(dirname "$source")"
    case $option in
      --libdir | --includedir-server) [ -e "$stage$source" ] || ln -sfn "$source" "$stage$source" ;;
      *) mkdir -p "$stage$source" && cp -RLu --preserve=timestamps "$source/." "$stage$source" ;;
    esac
  done
}

# conda writes an environment's path into its binaries, so only conda can copy one.
clone_environment() {
  if [ ! -e "$stage/.cloned" ]; then
    rm -rf "${stage:?}$1"
    run_conda create -q -y -p "$stage$1" --clone "$1" >&2
    touch "$stage/.cloned"
  fi
  # The files that no package owns.
  tar -cC "$1" . | tar -xC "$stage$1" --skip-old-files
}

if [ -d "$bindir/../conda-meta" ]; then clone_environment "$(dirname "$bindir")"; else copy_folders; fi
for option in --pkglibdir --sharedir; do
  [[ $("$stage$bindir/pg_config" "$option") -ef $stage$("$pg_config" "$option") ]] ||
    die "A copy of $bindir still uses the original's files, so a development build cannot be kept out of them."
done
# Unpacked Debian packages, separated by colons.
IFS=: read -ra addons <<<"${ADDONS:-}"
for addon in "${addons[@]}"; do
  cp -RLu --preserve=timestamps "$addon/usr/lib/postgresql" "$stage/usr/lib"
  cp -RLu --preserve=timestamps "$addon/usr/share/postgresql" "$stage/usr/share"
done
echo "$stage$bindir/pg_config"
