# shellcheck shell=bash
# Installs what the Python client's checks need, checks it, and builds its wheel. Sourced by make.sh.

# Usage: need_requirements FILE FOLDER. Makes the folder a virtual environment that has the file's packages.
need_requirements() {
  local stamp
  stamp=$2/$(basename "$1").installed
  if ! cmp -s "$1" "$stamp"; then
    say "Installing $1 into $2"
    [ -x "$2/bin/pip" ] || python3 -m venv "$2"
    "$2/bin/pip" install -q --disable-pip-version-check -r "$1"
    cp "$1" "$stamp"
  fi
}

need_python_client() {
  need_python
  need_requirements clients/python/requirements-dev.txt target/venv
}

# The queues that bench/python_client.py compares with, apart from the tools since they bring many packages.
need_python_peers() {
  need_python
  need_requirements clients/python/requirements-bench.txt target/venv-peers
}

lint_python_client() {
  ruff format -q --check clients/python
  ruff check -q clients/python
  mypy --no-error-summary --strict clients/python/src/pgscheduler
  # The peers that it imports are installed only for the benchmark.
  mypy --no-error-summary --strict --ignore-missing-imports --allow-untyped-decorators clients/python/bench/drain.py
}

package_python_client() {
  say "Building the Python wheel"
  pip wheel -q --disable-pip-version-check --no-deps --no-build-isolation --wheel-dir dist ./clients/python
}
