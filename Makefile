# PG=15..18 or PG_CONFIG=/path/to/pg_config chooses the server; the default is the newest one installed.
# TESTS holds arguments for pytest, BENCH for the benchmarks.
export PG PG_CONFIG DESTDIR

PARALLEL = --numprocesses auto --maxprocesses 8 --dist loadgroup

.PHONY: build install demo psql test test-server check test-long lint bench package server server-stop clean

build: ## build for release
	@scripts/build release

install: ## build for release and install into the chosen server
	@scripts/install

demo: ## show the examples on a throwaway cluster
	@scripts/run release python -m harness demo

psql: ## open psql on the examples' database
	@scripts/run release python -m harness psql

test: ## run every test on the release build
	@# Optimising the extension a second time, for its few unit tests, would take minutes.
	@scripts/cargo test --release --config profile.release.package.cqa_ext.opt-level=0
	@$(MAKE) --no-print-directory test-server

test-server: ## run those that need a server
	@scripts/deps test
	@scripts/run release pytest $(PARALLEL) $(TESTS)

check: ## run TESTS on the development build, which compiles faster and checks more
	@scripts/run dev pytest $(TESTS)

test-long: ## run 20,000 differential cases, 10,000 rounds of the campaign, 400 interleavings, a million racing writes, 2,000 families of tables, all of TPC-H and TPC-DS, and 100,000 calls on one connection
	@CQA_TEST_DBT=1 scripts/run release pytest $(PARALLEL) tests/clients/test_dbt.py tests/constraints/test_paste.py \
		tests/cleaning/test_correct.py tests/cleaning/test_families.py tests/differential tests/interleaving tests/live \
		tests/safety/test_campaign.py tests/safety/test_limits.py tests/answers/test_suites.py \
		--cases 20000 --rounds 10000 --calls 50000 --families 2000 $(TESTS)

lint: ## check format, lints and types
	@scripts/lint

bench: ## run the benchmarks on the release build
	@scripts/run release python -m benches $(BENCH)

package: ## write a .deb and a tarball to target/dist
	@scripts/package

server: ## leave a scratch server running with the development build; again, to reinstall
	@scripts/run dev python -m harness server

server-stop: ## stop the scratch server and delete its data
	@scripts/run none python -m harness server-stop

clean: ## delete everything that was built
	cargo clean
