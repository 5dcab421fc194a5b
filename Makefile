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
test: PACKAGES := --workspace --bins --tests

.PHONY: all deb demo test lint soak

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

test: lint
	@scripts/install-tools test
	cargo test --release --workspace

soak: all
	@scripts/install-tools soak
	cargo test --release --package cxlpod --test soak -- --test-threads 1 --nocapture

lint: all
	@scripts/install-tools lint
	@scripts/check-rust fmt clippy
	cargo fmt --all --check
	cargo clippy --release --workspace --all-targets -- --deny warnings
	cargo fmt --manifest-path fuzz/Cargo.toml --check
	$(NO_LIBFUZZER) cargo clippy --release --manifest-path fuzz/Cargo.toml --target-dir "$(TARGET)" -- --deny warnings
	luacheck --quiet --allow-defined-top --read-globals wrk --ignore 131 -- bench/src
	scripts/lint-module "$$("$(CXLPOD)" kernel path module-tree)" guest/dpc
	scripts/lint-shell
