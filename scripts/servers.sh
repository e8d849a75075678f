# shellcheck shell=bash
# Other servers to test on, kept in the cache. Sourced by make.sh, after setup.sh.

ASSERT_VERSION=18.6
ASSERT_MODULES=(amcheck pageinspect pg_freespacemap pg_stat_statements pg_visibility test_decoding)
ASSERT_SHA256=555610c24d53e4316da5b7d3fc25c279d96856d5e0e23ee308c328c5fa881d9f

install_from_conda() {
  say "Installing PostgreSQL $1 from conda-forge into $PWD"
  run_conda create -q -y -p "$PWD/env" --override-channels -c conda-forge "postgresql=$1"
  # 18 was built on an old glibc, and its headers ask for a file that has since become part of locale.h.
  echo '#include <locale.h>' >env/include/xlocale.h
}

# Usage: conda_server MAJOR. Prints its pg_config.
conda_server() {
  cached "postgresql-$1" install_from_conda "$1"
  echo "$CACHE/postgresql-$1/env/bin/pg_config"
}

# Fetches the source from Debian unstable, through the mirror that apt already uses.
download_source() {
  local mirror tarball=postgresql-18_$ASSERT_VERSION.orig.tar.bz2
  private_apt
  # shellcheck disable=SC2016 # apt expands it.
  mirror=$(apt-get "${APT[@]}" indextargets --format '$(REPO_URI)' 'Label: Debian' | sed -n 1p)
  [ -n "$mirror" ] || die "apt has no Debian mirror to take PostgreSQL's source from."
  echo "deb-src $mirror sid main" >apt/sources.list
  APT+=(-o "Dir::Etc::SourceList=$PWD/apt/sources.list" -o Dir::Etc::SourceParts=-)
  apt-get "${APT[@]}" -qq update
  apt-get "${APT[@]}" -qq source --download-only --tar-only postgresql-18
  sha256sum --quiet -c <<<"$ASSERT_SHA256 $tarball" ||
    die "Debian's source is not $tarball with the pinned checksum. For a newer release, update scripts/servers.sh."
  mkdir source
  tar -xf "$tarball" -C source --strip-components 1
  rm -rf apt ./*.tar.*
}

build_with_assertions() {
  local folder=$PWD module
  say "Building PostgreSQL $ASSERT_VERSION with assertions into $folder"
  download_source
  # An outer make's variables, and PG_CONFIG above all, must not reach this one.
  unset MAKEFLAGS MAKELEVEL PG_CONFIG
  (
    cd source || exit
    ./configure -q --prefix "$folder" --enable-cassert --without-icu --without-readline CFLAGS=-O1
    make -s -j"$(nproc)" install
    for module in "${ASSERT_MODULES[@]}"; do make -s -C "contrib/$module" install; done
  )
  rm -rf source
}

# Prints the pg_config of a server built with assertions.
assert_server() {
  is_debian || die "The server with assertions is built from Debian's source package, which needs apt."
  need_packages bison flex bzip2 perl zlib1g-dev
  local name
  name=postgresql-$ASSERT_VERSION-assert-$(cksum <<<"${ASSERT_MODULES[*]}" | cut -d' ' -f1)
  cached "$name" build_with_assertions
  echo "$CACHE/$name/bin/pg_config"
}
