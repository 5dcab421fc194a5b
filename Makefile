# Each target first installs the packages that it needs; docs/setup.md has the
# details.

# rustup's folder is not on PATH until the next login.
export PATH := $(PATH):$(or $(CARGO_HOME),$(HOME)/.cargo)/bin

TARGET := $(or $(CARGO_TARGET_DIR),target)
CXLPOD := $(TARGET)/release/cxlpod

# Linting links nothing, so it can do without libFuzzer and its C++ compiler.
NO_LIBFUZZER := CUSTOM_LIBFUZZER_PATH=/none/libnone.a

# Cargo would build the binary's crates twice, with and without the features
# that the tests add.
PACKAGES := --package cxlpod
check test soak: PACKAGES := --workspace --bins --tests

TEST := cargo test --release --workspace
POD_TESTS := $(TEST) --test e2e --test pod

.PHONY: all check deb demo test lint soak

# The steps share one package manager and one target folder.
.NOTPARALLEL:

all:
	@scripts/install-tools build
	@scripts/check-rust
	cargo build --release $(PACKAGES)
	"$(CXLPOD)" kernel path

deb: all
	@scripts/install-tools deb
	scripts/make-deb "$(CXLPOD)" "$(TARGET)"

demo: all
	"$(CXLPOD)" demo

# The example boots a pod.
check: lint
	@scripts/install-tools test
	$(TEST) --exclude pod-test-example

# Pods take turns, and leave a core idle for much of the time.
test: all
	@scripts/install-tools lint
	@scripts/install-tools test
	$(POD_TESTS) --no-run
	scripts/beside '$(MAKE) --no-print-directory check' '$(POD_TESTS) -- --test-threads 1'

soak: all
	@scripts/install-tools soak
	$(TEST) --test e2e -- --ignored --skip users_machine:: --test-threads 1
	$(TEST) --test soak -- --test-threads 1 --nocapture
	$(TEST) --lib --test model -- --ignored

lint: all
	@scripts/install-tools lint
	scripts/check-rust fmt --all --check
	scripts/check-rust clippy --release --workspace --all-targets -- --deny warnings
	scripts/check-rust clippy --release --workspace --test e2e --test soak -- --deny warnings
	scripts/check-rust fmt --manifest-path fuzz/Cargo.toml --check
	$(NO_LIBFUZZER) scripts/check-rust clippy --release --manifest-path fuzz/Cargo.toml --target-dir "$(TARGET)" -- --deny warnings
	luacheck --quiet --allow-defined-top --read-globals wrk --ignore 131 -- bench/src
	scripts/lint-module "$$("$(CXLPOD)" kernel path module-tree)" guest/dpc
	scripts/lint-python "$(TARGET)/python"
	scripts/lint-shell
