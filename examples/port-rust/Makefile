# `make run` boots it. `make run STRESS=1` splits at every call, and PROFILE=dev does not optimise.
# The build itself is plain `cargo build`, with stacklet-ld on PATH.
PROFILE = release
TARGET = x86_64-unknown-none
CARGO = cargo
QEMU = qemu-system-x86_64
CARGO_TARGET_DIR ?= target
LD = ../../target/release/stacklet-ld
export PATH := $(abspath $(dir $(LD))):$(PATH)

# A toolchain without the target can build `core` from its sources. Debian's rustc-web has them.
SOURCES = lib/rustlib/src/rust/library/core
ifeq ($(wildcard $(shell rustc --print target-libdir --target $(TARGET))/libcore*),)
    ifneq ($(wildcard $(shell rustc --print sysroot)/$(SOURCES)),)
        CARGO = RUSTC_BOOTSTRAP=1 cargo -Zbuild-std=core,alloc
    else ifneq ($(wildcard /usr/$(SOURCES)),)
        CARGO = RUSTC_BOOTSTRAP=1 RUSTC=/usr/bin/rustc /usr/bin/cargo -Zbuild-std=core,alloc
    else
        CARGO = rustup target add $(TARGET) && cargo
    endif
endif

.PHONY: build run clean

build: | $(filter ../../%,$(LD))
	$(CARGO) $(if $(STRESS),rustc,build) --profile $(PROFILE) $(CARGOFLAGS) \
	    $(if $(STRESS),-- -Clink-arg=--stacklet-stress)

run: build
	$(QEMU) -kernel $(CARGO_TARGET_DIR)/$(TARGET)/$(PROFILE:dev=debug)/port-rust \
	    -m 512 -display none -serial stdio -no-reboot -device isa-debug-exit,iobase=0xf4

../../target/release/stacklet-ld:
	$(MAKE) -C ../.. build

clean:
	cargo clean
