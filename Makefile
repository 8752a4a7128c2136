# Each target first installs what it lacks, and says so.

# What `make run` passes to `stacklet run`. With nothing, it shows the tour.
ARGS ?=
# How long `make soak` runs, and what it starts from.
SECONDS ?= 600
SEED ?= 1
# Parts of the names of the kernel's longest tests, which `make quick` leaves to `make test`.
SLOW := soak a_million every_instruction each_allocation

# A Rust that has just been installed is not yet on the shell's PATH.
export PATH := $(PATH):$(HOME)/.cargo/bin

.PHONY: build run quick test lint soak bench dist clean

build:
	@scripts/setup run
	@echo 'make: building target/release/stacklet (a few minutes the first time)' >&2
	@cargo build --quiet --release --locked -p stacklet-cli

run: build
	target/release/stacklet run $(ARGS)

quick:
	@scripts/setup run
	cargo test --workspace --locked --test kernel --test layers -- $(SLOW:%=--skip %)

test:
	@scripts/setup test
	cargo test --workspace --locked --no-fail-fast

lint:
	@scripts/setup lint
	scripts/lint

soak:
	@scripts/setup run
	SOAK_SECONDS=$(SECONDS) SOAK_SEED=$(SEED) cargo test --locked -p qemu-tests --test kernel --test safety soak -- --nocapture

bench: build
	@scripts/setup bench
	cargo run --locked -p stacklet-bench -- $(ARGS)

dist: build
	scripts/dist target/release/stacklet target/dist

clean:
	cargo clean
