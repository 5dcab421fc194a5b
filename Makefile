# Each target first installs the packages that it needs; docs/setup.md has the
# details.

# rustup's folder is not on PATH until the next login.
export PATH := $(PATH):$(or $(CARGO_HOME),$(HOME)/.cargo)/bin

CXLPOD := $(or $(CARGO_TARGET_DIR),target)/release/cxlpod

.PHONY: all demo test lint soak

# The steps share one package manager and one target folder.
.NOTPARALLEL:

all:
	@scripts/install-tools build
	@scripts/check-rust
	cargo build --release --package cxlpod
	"$(CXLPOD)" kernel path

demo: all
	"$(CXLPOD)" demo

test: lint
	@scripts/install-tools test
	cargo test --release --workspace

soak: all
	@scripts/install-tools test
	cargo test --release --package cxlpod --test soak

lint: all
	@scripts/install-tools lint
	@scripts/check-rust fmt clippy
	cargo fmt --all --check
	cargo clippy --release --workspace --all-targets -- --deny warnings
	scripts/lint-module "$$("$(CXLPOD)" kernel path module-tree)" guest/dpc
	scripts/lint-shell
