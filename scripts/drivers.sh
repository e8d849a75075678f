# shellcheck shell=bash
# `make test-drivers`: docs/drivers.md with Debian's drivers and frameworks. Sourced by make.sh.

need_drivers() {
  need_packages golang-go golang-github-lib-pq-dev default-jdk-headless libpostgresql-jdbc-java ruby-pg \
    php-cli php-pgsql python3-alembic python3-django python3-psycopg2
  need_node clients/node tests/clients/node tests/drivers/prisma
}

lint_drivers() (
  cd examples/drivers || exit
  [ -z "$(gofmt -l .)" ] || die "Run: gofmt -w examples/drivers"
  GO111MODULE=off GOPATH=/usr/share/gocode go vet welcome.go
  javac -Xlint:all -Werror -d "$CHECKOUT/target/java" Welcome.java
  ruby -wc welcome.rb
  php -l welcome.php
)

# The file's name keeps it out of `make test`.
test_drivers() {
  need_postgres
  need_python
  need_drivers
  lint_drivers
  stage
  cargo build --locked -p pg_scheduler_example
  pytest -q tests/drivers/check_drivers.py "$@"
}
