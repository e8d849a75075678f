# PG_CONFIG picks the Postgres to build for. Only `make install` changes that installation.
PG_CONFIG ?= $(shell scripts/find-pg-config.sh)
export PG_CONFIG PREFIX

.PHONY: run test stage lint install package install-alias package-alias bench soak test-pg18 test-versions test-assert test-drivers fuzz

run:
	@scripts/make.sh run
test:
	@scripts/make.sh test $(ARGS)
stage:
	@scripts/make.sh stage
lint:
	@scripts/make.sh lint
install:
	@scripts/make.sh install
package:
	@scripts/make.sh package
install-alias:
	@scripts/alias.sh install
package-alias:
	@scripts/alias.sh package
bench:
	@scripts/make.sh bench $(CASE)
soak:
	@scripts/make.sh soak
test-pg18:
	@scripts/make.sh test-pg18 $(ARGS)
test-versions:
	@scripts/make.sh test-versions $(ARGS)
test-assert:
	@scripts/make.sh test-assert $(ARGS)
test-drivers:
	@scripts/make.sh test-drivers $(ARGS)
fuzz:
	@scripts/make.sh fuzz
