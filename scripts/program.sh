# shellcheck shell=bash
# What the pg-scheduler program needs, and what is installed with it. Sourced by make.sh.

# cli/build.rs links the library itself. libpq-dev would bring its own version of libpq5 along.
need_libpq() { need_packages libpq5; }

# Usage: place_program_files PROGRAM ROOT PREFIX
# Installs the manual page, the completions and the systemd units of a program that will be in PREFIX/bin.
place_program_files() (
  local program=$1 target=$2$3 prefix=$3 zsh=site-functions work unit
  work=$(mktemp -d)
  trap 'rm -rf "$work"' EXIT
  # Debian's zsh looks there only under /usr/local.
  [ "$prefix" != /usr ] || zsh=vendor-completions
  # Usage: put DESTINATION COMMAND... Installs what the command prints.
  put() {
    "${@:2}" >"$work/file"
    $(rights_for "$target/$1") install -Dm 644 "$work/file" "$target/$1"
  }

  "$program" man >"$work/page"
  put share/man/man1/pg-scheduler.1.gz gzip -9nc "$work/page"
  put share/bash-completion/completions/pg-scheduler "$program" completions bash
  put "share/zsh/$zsh/_pg-scheduler" "$program" completions zsh
  put share/fish/vendor_completions.d/pg-scheduler.fish "$program" completions fish
  put share/pg-scheduler/prometheus/alerts.yml cat packaging/prometheus/alerts.yml
  put share/pg-scheduler/grafana/pg_scheduler.json cat packaging/grafana/pg_scheduler.json
  for unit in packaging/systemd/*.service; do
    put "lib/systemd/system/${unit##*/}" sed "s|^ExecStart=/usr/bin/|ExecStart=$prefix/bin/|" "$unit"
  done
)
