#!/usr/bin/env bash
# What each target of the Makefile does.
set -euo pipefail
cd "$(dirname "$0")/.."
# shellcheck source=scripts/setup.sh
. scripts/setup.sh
# shellcheck source=scripts/python-client.sh
. scripts/python-client.sh
# shellcheck source=scripts/node-client.sh
. scripts/node-client.sh
# shellcheck source=scripts/drivers.sh
. scripts/drivers.sh
# shellcheck source=scripts/servers.sh
. scripts/servers.sh
# shellcheck source=scripts/program.sh
. scripts/program.sh
CHECKOUT=$PWD PREFIX=${PREFIX:-/usr/local}
export CARGO_TARGET_DIR=$PWD/target CARGO_INCREMENTAL=0

server_name() { echo "pg$MAJOR-$(echo "$("$PG_CONFIG" --bindir) $("$PG_CONFIG" --version)" | cksum | cut -d' ' -f1)"; }

has_assertions() { [[ $("$PG_CONFIG" --configure) = *--enable-cassert* ]]; }

# Prints cargo's folder for this server. Checkouts share those of all servers but the machine's own.
# pgrx is built once for each major version in a folder, so a server with assertions gets a folder to itself.
server_target() {
  if [ "$("$PG_CONFIG" --bindir)/pg_config" = "$("$CHECKOUT/scripts/find-pg-config.sh")" ]; then
    echo "$CHECKOUT/target"
  elif has_assertions; then
    echo "$CACHE/cargo-assert"
  else
    echo "$CACHE/cargo"
  fi
}

# Usage: build_library NAME DESTINATION. Builds the crate in the current folder, whose library is called NAME.
build_library() (
  local target builder
  target=$(server_target) builder="$PWD $(server_name)"
  [ "$target" = "$CHECKOUT/target" ] || need_cache
  mkdir -p "$target" "$(dirname "$2")"
  exec 8>"$target/library.lock"
  flock 8
  # cargo goes by the times of files, and would take the library of another checkout or server for fresh.
  if [ "$(cat "$target/$1.builder" 2>/dev/null)" != "$builder" ]; then
    rm -rf "$target"/release/.fingerprint/pg_scheduler-*/*"lib-$1"*
    echo "$builder" >"$target/$1.builder"
  fi
  PGRX_PG_CONFIG_PATH=$PG_CONFIG cargo build --locked --release --target-dir "$target" \
    --no-default-features --features "pg$MAJOR"
  cp "$target/release/lib$1.so" "$2"
)

# Sets LIBRARY.
build_extension() {
  say "Building the extension for PostgreSQL $MAJOR"
  LIBRARY=$CHECKOUT/target/libraries/$(server_name).so
  build_library pg_scheduler "$LIBRARY"
}

# Installs the extension into a private copy of the server.
stage() {
  build_extension
  STAGED_PG_CONFIG=$(scripts/stage.sh "$PG_CONFIG")
  export STAGED_PG_CONFIG
  place_into "$STAGED_PG_CONFIG" ""
}

# Usage: place_into PG_CONFIG ROOT [as_root]
place_into() {
  ${3:-} scripts/place.sh "$LIBRARY" "$2$("$1" --pkglibdir)" "$2$("$1" --sharedir)"
}

# Usage: build_release VERSION COMMIT. Leaves its files in lib/ and share/ of the current folder.
build_release() {
  git -C "$CHECKOUT" cat-file -e "$2" || die "The tests build $1 from commit $2. Run: git fetch --unshallow"
  say "Building $1 for PostgreSQL $MAJOR"
  mkdir source
  git -C "$CHECKOUT" archive "$2" | tar -xm -C source
  # Under another name it shares the dependencies with the current library, and does not replace it.
  sed -i '/^\[lib\]/a name = "released"' source/Cargo.toml
  (cd source && build_library released "$PWD/released.so")
  source/scripts/place.sh released.so "$PWD/lib" "$PWD/share"
  rm -rf source
}

# Usage: stage_release NAME COMMIT. Installs it into its own copy of the server, and links to that from the staged one.
stage_release() {
  local name copy
  name=release-$2-$(server_name)${CARGO_PROFILE_RELEASE_OPT_LEVEL:+-O$CARGO_PROFILE_RELEASE_OPT_LEVEL}
  cached "$name" build_release "$1" "$2"
  copy=$(scripts/stage.sh "$PG_CONFIG" "$2")
  # The files of a `make install` were copied along with the server.
  rm -f "$("$copy" --sharedir)"/extension/pg_scheduler*
  cp -p --remove-destination "$CACHE/$name"/lib/* "$("$copy" --pkglibdir)"
  cp -p "$CACHE/$name"/share/extension/* "$("$copy" --sharedir)/extension"
  ln -sfn "$(dirname "$copy")" "$(dirname "$STAGED_PG_CONFIG")/release-$1"
}

stage_releases() {
  local version commit
  while read -r -u 3 version commit _; do
    stage_release "$version" "$commit"
  done 3< <(grep -v '^#' sql/versions.txt)
}

build_program() {
  need_libpq
  say "Building pg-scheduler"
  cargo build --locked --release -p pg-scheduler
}

# Prints "as_root" if the nearest existing folder is not ours to write.
rights_for() {
  local folder=$1
  while [ ! -d "$folder" ]; do folder=$(dirname "$folder"); done
  [ -w "$folder" ] || echo as_root
}

need_test_tools() {
  need_postgres
  need_packages pgbouncer chromium shellcheck git sudo
  # Installing Prometheus would start its server.
  if is_debian; then PROMTOOL=$(unpacked prometheus)/usr/bin/promtool; fi
  export PROMTOOL
  need_addons cron plproxy repack
  need_python_client
  need_node cli
  need_node_client
}

lint() {
  say "Checking format and lints"
  cargo fmt --all --check
  rustfmt --check --edition 2024 fuzz/expression.rs
  # The --config only keeps these builds of the bindings apart from real ones in cargo's cache.
  for version in 14 15 16 17 18; do
    DOCS_RS=1 RUSTC_WRAPPER=$PWD/scripts/rustc-bundled-bindings.sh \
      cargo clippy --config profile.dev.package.pgrx-pg-sys.opt-level=1 -q --locked --all-targets \
      --no-default-features --features "pg$version pg_test" -- -D warnings
  done
  cargo clippy -q --locked --all-targets -p pg-scheduler -p pg_scheduler_example -- -D warnings
  cargo clippy -q --locked --manifest-path fuzz/Cargo.toml -- -D warnings
  ruff format -q --check
  ruff check -q
  lint_python_client
  lint_node_client
  mypy --no-error-summary
  cli/node_modules/.bin/eslint --config cli/eslint.config.js --max-warnings 0
  shellcheck -x scripts/*.sh .ci/run
}

# The unit tests and the #[pg_test] tests, in a copy of the server that nothing else uses.
rust_tests() (
  need_cargo_tool cargo-pgrx 0.18.1
  unset PGRX_PG_CONFIG_PATH
  PGRX_HOME=$(mktemp -d)
  export PGRX_HOME
  trap 'rm -rf "$PGRX_HOME"' EXIT
  port=$(python -c 'from harness.cluster import free_port; print(free_port() - 18)')
  printf 'base_testing_port = %s\n[configs]\npg%s = "%s"\n' \
    "$port" "$MAJOR" "$(scripts/stage.sh "$PG_CONFIG" pgrx)" >"$PGRX_HOME/config.toml"
  as_nobody=()
  if [ "$(id -u)" = 0 ]; then
    chown nobody "$PGRX_HOME"
    as_nobody=(--runas nobody)
  fi
  # cargo-pgrx adds a linker flag to its second build, which would compile every dependency again.
  RUSTFLAGS=${RUSTFLAGS:-} USER=$(id -un) cargo pgrx test "pg$MAJOR" --no-default-features --pgdata "$PGRX_HOME/data" "${as_nobody[@]}"
)

# Lightly optimised code builds in half the time, and the tests are no slower for it.
build_for_tests() {
  export CARGO_PROFILE_RELEASE_OPT_LEVEL=${CARGO_PROFILE_RELEASE_OPT_LEVEL:-1}
  export CARGO_PROFILE_RELEASE_LTO=off CARGO_PROFILE_RELEASE_CODEGEN_UNITS=16
  stage
  # 0.1.0 fails the server's assertions, so the tests that need it skip there.
  has_assertions || stage_releases
  build_program
}

client_tests() {
  build_for_tests
  cargo build --locked -p pg_scheduler_example
  pytest -q -n 4 --dist worksteal "$@"
}

# Usage: use_conda_server MAJOR. If the machine's server is older, the test of pg_upgrade starts from that.
use_conda_server() {
  local pg_config
  pg_config=$(conda_server "$1")
  if ((MAJOR < $1)); then
    stage
    export UPGRADE_FROM_PG_CONFIG=$STAGED_PG_CONFIG
  fi
  use_server "$pg_config"
}

# The client tests that need neither Debian's packages for the server nor a package of ours.
portable_tests() { client_tests -m 'not debian and not release' "$@"; }

# Goes on after a version fails. Each runs as a new script, because bash ignores `set -e` inside a condition.
test_versions() {
  local version started results=() status=0
  for version in ${VERSIONS:-14 15 16 17 18}; do
    started=$SECONDS
    if scripts/make.sh test-version "$version" "$@"; then
      results+=("PostgreSQL $version passed in $((SECONDS - started)) s")
    else
      results+=("PostgreSQL $version FAILED") status=1
    fi
  done
  printf '==> %s\n' "${results[@]}"
  return $status
}

package() {
  local version architecture root name
  version=$(sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml)
  architecture=$(dpkg --print-architecture)
  name=postgresql-$MAJOR-scheduler
  root=$(mktemp -d)
  umask 022
  chmod 755 "$root"
  place_into "$PG_CONFIG" "$root"
  install -Ds target/release/pg-scheduler "$root/usr/bin/pg-scheduler"
  place_program_files target/release/pg-scheduler "$root" /usr
  strip --strip-unneeded "$root$("$PG_CONFIG" --pkglibdir)/pg_scheduler.so"
  install -Dm 644 -t "$root/usr/share/doc/$name" README.md
  cp -R docs "$root/usr/share/doc/$name/"
  mkdir -p dist
  tar -czf "dist/pg_scheduler-$version-pg$MAJOR-$architecture.tar.gz" --owner=0 --group=0 -C "$root" .

  # dpkg-shlibdeps works out the libraries, but only inside a source package.
  mkdir "$root/debian" && touch "$root/debian/control"
  libraries=$(cd "$root" && dpkg-shlibdeps -O usr/bin/pg-scheduler 2>/dev/null | cut -d= -f2-)
  mv "$root/debian" "$root/DEBIAN"
  cat >"$root/DEBIAN/control" <<CONTROL
Package: $name
Version: $version
Architecture: $architecture
Maintainer: pg_scheduler contributors
Section: database
Priority: optional
Depends: postgresql-$MAJOR, $libraries
Description: scheduler and job queue inside PostgreSQL
 The pg_scheduler and pg_scheduler_cron extensions, and the pg-scheduler program.
CONTROL
  dpkg-deb --root-owner-group --build "$root" "dist/${name}_${version}_$architecture.deb"
  rm -rf "$root"
}

command=$1
shift
case $command in
  run)
    need_postgres
    stage
    [ ! -t 0 ] || build_program
    scripts/demo.sh "$("$STAGED_PG_CONFIG" --bindir)"
    ;;
  stage)
    need_postgres
    need_addons cron plproxy repack
    stage
    stage_releases
    echo "export STAGED_PG_CONFIG=$STAGED_PG_CONFIG"
    ;;
  lint)
    need_test_tools
    lint
    ;;
  test)
    need_test_tools
    if [ $# = 0 ]; then
      # Much of a build keeps only one core busy, so the two profiles go side by side.
      { lint; rust_tests; } &
      checks=$!
      trap wait EXIT
      build_for_tests
      cargo test -q --locked --release -p pg-scheduler
      wait "$checks"
    fi
    client_tests "$@"
    ;;
  test-pg18)
    need_test_tools
    use_conda_server 18
    [ $# != 0 ] || rust_tests
    portable_tests "$@"
    ;;
  test-versions)
    test_versions "$@"
    ;;
  test-version)
    [[ $1 =~ ^1[4-8]$ ]] || die "PostgreSQL $1 is not supported: choose VERSIONS from 14 to 18."
    need_test_tools
    use_conda_server "$1"
    portable_tests "${@:2}"
    ;;
  test-drivers)
    test_drivers "$@"
    ;;
  test-assert)
    need_test_tools
    pg_config=$(assert_server)
    use_server "$pg_config"
    portable_tests --replicas "$@"
    ;;
  soak)
    need_postgres
    need_python
    stage
    FAULT_SECONDS=${FAULT_SECONDS:-1800} FAULT_SEED=${FAULT_SEED:-$RANDOM} pytest -qs --timeout 0 tests/model/test_faults.py
    ;;
  bench)
    need_postgres
    need_addons cron
    need_python
    [[ " $* " != *\ python_* && " $* " != *\ all\ * ]] || need_python_peers
    need_node bench/node
    stage
    [[ $# -gt 0 && ! " $* " =~ \ (enqueue|plain|all)\  ]] || stage_releases
    [ -z "${BENCH_BASE:-}" ] || stage_release base "$(git rev-parse "$BENCH_BASE")"
    [[ " $* " != *\ ten_million\ * && " $* " != *\ all\ * ]] || build_program
    python -m bench "$@"
    ;;
  fuzz)
    need_packages build-essential
    need_rust
    need_cargo_tool cargo-fuzz 0.13.2
    mkdir -p fuzz/corpus/expression
    cargo fuzz run -s none -O -a expression fuzz/corpus/expression -- -dict=fuzz/words.dict -max_len=1000 -timeout=2 \
      -max_total_time="${FUZZ_SECONDS:-600}"
    ;;
  install)
    need_postgres
    build_extension
    build_program
    place_into "$PG_CONFIG" "${DESTDIR:-}" "$(rights_for "${DESTDIR:-}$("$PG_CONFIG" --pkglibdir)")"
    $(rights_for "${DESTDIR:-}$PREFIX/bin") install -D target/release/pg-scheduler "${DESTDIR:-}$PREFIX/bin/pg-scheduler"
    place_program_files target/release/pg-scheduler "${DESTDIR:-}" "$PREFIX"
    say "Installed. Add pg_scheduler to shared_preload_libraries, restart, and run CREATE EXTENSION pg_scheduler."
    ;;
  package)
    need_postgres
    need_packages dpkg-dev
    need_python_client
    package_python_client
    package_node_client
    build_extension
    build_program
    package
    ;;
esac
