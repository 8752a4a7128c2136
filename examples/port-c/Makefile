# `make run` boots it. `make run STRESS=1` splits at every call.
CC = gcc
CFLAGS = -O2 -g -Wall -Wextra -ffreestanding -fno-stack-protector -fno-pie -mcmodel=kernel \
         -mno-sse -mno-mmx -mno-red-zone
LDFLAGS = -T kernel.ld -z max-page-size=4096 -z noexecstack
BUILD = build
QEMU = qemu-system-x86_64

# Split stacks. Outside this repository, the linker is just `stacklet-ld`.
LD = ../../target/release/stacklet-ld
CFLAGS += $(shell $(LD) --cflags $(CC))
LDFLAGS += $(if $(STRESS),--stacklet-stress)

OBJECTS = $(patsubst %,$(BUILD)/%.o,entry traps user machine memory threads main split)
KERNEL = $(BUILD)/kernel$(if $(STRESS),-stress).elf

.PHONY: run clean

$(KERNEL): $(OBJECTS) kernel.ld
	$(LD) $(LDFLAGS) -o $@ $(OBJECTS)

run: $(KERNEL)
	$(QEMU) -kernel $< -m 512 -display none -serial stdio -no-reboot \
	    -device isa-debug-exit,iobase=0xf4

$(BUILD)/%.o: %.c kernel.h | $(filter ../../%,$(LD)) $(BUILD)
	$(CC) $(CFLAGS) -c $< -o $@

$(BUILD)/%.o: %.S | $(BUILD)
	$(CC) -g -c $< -o $@

$(BUILD):
	mkdir -p $@

../../target/release/stacklet-ld:
	$(MAKE) -C ../.. build

clean:
	rm -rf $(BUILD)
