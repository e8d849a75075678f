# shellcheck shell=bash
# Functions that install what is missing, and say so. Sourced by make.sh.
# None may upgrade or restart an installed server.
shopt -s inherit_errexit

# Downloads, and builds that checkouts share. They lie outside the checkout because, under root, the server runs
# as another user, and because pgrx is built again whenever the path of the headers changes.
CACHE=${TMPDIR:-/tmp}/pg_scheduler-$(id -u)-cache

say() { printf '==> %s\n' "$*" >&2; }
die() { say "$@" && exit 1; }
as_root() { if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi; }
is_debian() { command -v apt-get >/dev/null; }
is_installed() { dpkg-query -W -f '${Status}' "$1" 2>/dev/null | grep -q 'ok installed'; }

need_cache() {
  mkdir -p "$CACHE"
  if [ ! -O "$CACHE" ] || [ -L "$CACHE" ]; then die "$CACHE belongs to someone else: set TMPDIR."; fi
  chmod 755 "$CACHE"
}

# Usage: cached NAME FUNCTION ARGUMENT... Unless $CACHE/NAME is complete, runs the function in it to fill it.
cached() (
  local folder=$CACHE/$1
  shift
  umask 022
  need_cache
  exec 9>"$folder.lock"
  flock 9
  if [ ! -e "$folder/.complete" ]; then
    rm -rf "$folder" && mkdir "$folder" && cd "$folder" || exit
    "$@" >&2
    touch "$folder/.complete"
  fi
)

# Reads a simulation by apt-get, and prints the Postgres packages that it would replace or remove.
disturbed_packages() { awk '$2 ~ /^(postgresql|libpq)/ && /^(Inst [^ ]+ \[|Remv |Purg )/ { print $2 }' | xargs; }

need_packages() {
  local package disturbed missing=() install=(install -y --no-upgrade --no-install-recommends)
  if ! is_debian; then
    say "This step needs the equivalents of these Debian packages: $*"
    return
  fi
  for package in "$@"; do
    is_installed "$package" || missing+=("$package")
  done
  [ ${#missing[@]} -gt 0 ] || return 0
  say "Installing Debian packages: ${missing[*]}"
  as_root apt-get update -qq
  # --no-upgrade covers only the packages named, not those that they depend on.
  disturbed=$(apt-get --simulate "${install[@]}" "${missing[@]}" | disturbed_packages)
  [ -z "$disturbed" ] || die "Stopping, because that would upgrade or remove $disturbed, which can restart your server." \
    "When that suits you, run: apt-get install --no-install-recommends ${missing[*]}"
  as_root env DEBIAN_FRONTEND=noninteractive NEEDRESTART_SUSPEND=1 NEEDRESTART_MODE=l \
    apt-get -qq "${install[@]}" "${missing[@]}" >&2
}

# Sets APT to options that keep apt's lists under the current folder, which needs no root, and fetches the lists.
private_apt() {
  mkdir -p apt/lists/partial
  APT=(-o "Dir::State::Lists=$PWD/apt/lists" -o "Dir::Cache=$PWD/apt")
  apt-get "${APT[@]}" -qq update
}

# Usage: best_version PACKAGE. The server's own version, else the newest that suits the server, else the newest.
best_version() {
  local version versions plan
  versions=$(apt-cache "${APT[@]}" madison "$1" | awk '/Packages$/ { print $3 }')
  [ -n "$versions" ] || die "apt has no package $1."
  if grep -m1 -xF "$SERVER_PACKAGE" <<<"$versions"; then return; fi
  for version in $versions; do
    if plan=$(apt-get "${APT[@]}" --simulate install --no-install-recommends "$1=$version" 2>/dev/null) &&
      [ -z "$(disturbed_packages <<<"$plan")" ]; then
      echo "$version"
      return
    fi
  done
  head -1 <<<"$versions"
}

unpack_package() {
  local version
  private_apt
  version=$(best_version "$1")
  say "Unpacking $1 $version into $PWD"
  apt-get "${APT[@]}" -qq download "$1=$version"
  dpkg-deb -x ./*.deb .
  rm -rf apt ./*.deb
}

# Usage: unpacked PACKAGE. Prints a folder with its files. Installing it could pull in a newer server.
unpacked() {
  cached "$1-for-$SERVER_PACKAGE" unpack_package "$1"
  echo "$CACHE/$1-for-$SERVER_PACKAGE"
}

# Usage: need_addons NAME... Sets ADDONS, the folders that stage.sh lays over its copy of Debian's server.
need_addons() {
  local name
  export ADDONS=
  if [ -z "$SERVER_PACKAGE" ]; then
    say "Tests marked \"debian\" need these extensions in the server: $*"
    return
  fi
  for name in "$@"; do
    is_installed "postgresql-$MAJOR-$name" || ADDONS+=$(unpacked "postgresql-$MAJOR-$name"):
  done
}

run_conda() {
  local conda
  conda=$(command -v micromamba mamba conda | sed -n 1p) || true
  [ -n "$conda" ] || die "Install micromamba, mamba or conda: this server comes from conda-forge."
  "$conda" "$@"
}

need_rust() {
  PATH=$PATH:${CARGO_HOME:-$HOME/.cargo}/bin
  if ! command -v cargo >/dev/null; then
    is_debian || die "Install Rust 1.95 or later, with rustup."
    need_packages curl ca-certificates
    say "Installing Rust with rustup"
    curl --proto '=https' -sSf https://sh.rustup.rs | sh -s -- -y --no-modify-path --default-toolchain 1.95.0
  fi
}

# Usage: use_server PG_CONFIG. Sets PG_CONFIG, MAJOR, and SERVER_PACKAGE to the package's version if it is Debian's.
use_server() {
  local headers
  export PG_CONFIG=$1
  MAJOR=$("$PG_CONFIG" --version | sed -E 's/[^0-9]*([0-9]+).*/\1/')
  ((MAJOR >= 14 && MAJOR <= 18)) || die "PostgreSQL $MAJOR is not supported: set PG_CONFIG to 14 to 18."
  SERVER_PACKAGE=
  if "$PG_CONFIG" --bindir | grep -q "/usr/lib/postgresql/$MAJOR/bin$" && is_installed "postgresql-$MAJOR"; then
    SERVER_PACKAGE=$(dpkg-query -W -f '${Version}' "postgresql-$MAJOR")
  fi
  unset PGRX_INCLUDEDIR_SERVER ADDONS
  if [ ! -f "$("$PG_CONFIG" --includedir-server)/postgres.h" ]; then
    [ -n "$SERVER_PACKAGE" ] || die "Install the server headers for $PG_CONFIG."
    headers=$(unpacked "postgresql-server-dev-$MAJOR")
    export PGRX_INCLUDEDIR_SERVER=$headers/usr/include/postgresql/$MAJOR/server
  fi
}

need_postgres() {
  need_packages build-essential pkg-config libclang-dev libssl-dev
  need_rust
  if [ -z "${PG_CONFIG:-}" ]; then
    is_debian || die "Install PostgreSQL 14 to 18 with its server headers, or set PG_CONFIG."
    need_packages postgresql
    PG_CONFIG=$(scripts/find-pg-config.sh)
  fi
  use_server "$PG_CONFIG"
}

need_python() {
  if ! cmp -s tests/requirements.txt target/venv/requirements.txt; then
    python3 -c 'import ensurepip' 2>/dev/null || need_packages python3-venv
    say "Installing Python tools into target/venv"
    python3 -m venv target/venv
    target/venv/bin/pip install -q --disable-pip-version-check -r tests/requirements.txt
    cp tests/requirements.txt target/venv/
  fi
  PATH=$PWD/target/venv/bin:$PATH
}

# Usage: need_node FOLDER... Installs the packages of each folder.
need_node() {
  local folder
  command -v npm >/dev/null || need_packages nodejs npm
  for folder in "$@"; do
    if ! cmp -s "$folder/package-lock.json" "$folder/node_modules/.installed"; then
      say "Installing Node packages into $folder/node_modules"
      (cd "$folder" && npm ci --silent --no-audit --no-fund)
      cp "$folder/package-lock.json" "$folder/node_modules/.installed"
    fi
  done
}

# Usage: need_cargo_tool NAME VERSION. An unoptimised build is ready in a third of the time.
need_cargo_tool() {
  PATH=$PWD/target/tools/bin:$PATH
  if ! "$1" --version 2>/dev/null | grep -qF "$2"; then
    say "Installing $1 $2 into target/tools"
    CARGO_PROFILE_DEV_DEBUG=false cargo install -q --locked --debug --root target/tools "$1@$2"
  fi
}
