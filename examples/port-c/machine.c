/* The PC: descriptor tables, the timer, the serial port and traps. */
#include "kernel.h"

#include <stdarg.h>

#define KERNEL_CS 0x08
#define TSS_SELECTOR 0x28
#define TIMER_VECTOR 32
#define VECTORS 48
#ifndef TIMER_HZ
#define TIMER_HZ 1000
#endif

enum { PIC = 0x20, PIT = 0x40, QEMU_EXIT = 0xf4, SERIAL = 0x3f8, ACPI_CONTROL = 0x604 };

struct trap_frame {
    uint64_t vector, error, rip, cs, rflags, rsp, ss;
};

extern const uintptr_t vectors[VECTORS];
void system_call_entry(void);

volatile uint64_t ticks, user_ticks;
static struct cpu cpu;
static struct __attribute__((packed)) {
    uint32_t unused;
    uint64_t kernel_sp;
    uint32_t rest[23];
} tss;
/* In the order that syscall and sysret want: the kernel's code and data, the user's data and code. */
static uint64_t gdt[7] = {0, 0x00af9a000000ffff, 0x00cf92000000ffff, 0x00cff2000000ffff,
                          0x00affa000000ffff};
static uint64_t idt[2 * VECTORS];

static void out(uint16_t port, uint8_t byte) {
    __asm__ volatile("outb %0, %1" : : "a"(byte), "Nd"(port));
}

void write_msr(uint32_t msr, uint64_t value) {
    __asm__ volatile("wrmsr" : : "c"(msr), "a"((uint32_t)value), "d"(value >> 32) : "memory");
}

void set_kernel_stack(uintptr_t top) { cpu.kernel_sp = tss.kernel_sp = top; }

static void load_tables(void) {
    struct __attribute__((packed)) {
        uint16_t limit;
        void *base;
    } gdt_pointer = {sizeof gdt - 1, gdt}, idt_pointer = {sizeof idt - 1, idt};

    uintptr_t base = (uintptr_t)&tss;
    gdt[5] = (sizeof tss - 1) | (base & 0xffffff) << 16 | 0x89ul << 40 | (base >> 24 & 0xff) << 56;
    gdt[6] = base >> 32;
    for (size_t vector = 0; vector < VECTORS; vector++) {
        uintptr_t entry = vectors[vector];
        idt[2 * vector] = (entry & 0xffff) | KERNEL_CS << 16 | 0x8eul << 40 | entry >> 16 << 48;
        idt[2 * vector + 1] = entry >> 32;
    }
    __asm__ volatile("lgdt %0; lidt %1; ltr %w2"
                     :
                     : "m"(gdt_pointer), "m"(idt_pointer), "r"(TSS_SELECTOR)
                     : "memory");
}

void machine_start(void) {
    load_tables();
    write_msr(0xc0000101, (uintptr_t)&cpu);                       /* the %gs base */
    write_msr(0xc0000081, 0x13ul << 48 | (0ul + KERNEL_CS) << 32); /* selectors for system calls */
    write_msr(0xc0000082, (uintptr_t)system_call_entry);
    write_msr(0xc0000084, 0x600); /* they start with the interrupt and direction flags clear */

    /* Only the timer, on TIMER_VECTOR. */
    out(PIC, 0x11);
    out(PIC + 1, TIMER_VECTOR);
    out(PIC + 1, 4);
    out(PIC + 1, 1);
    out(PIC + 1, 0xfe);
    out(PIT + 3, 0x34);
    out(PIT, (1193182 / TIMER_HZ) & 0xff);
    out(PIT, (1193182 / TIMER_HZ) >> 8);
}

void trap(struct trap_frame *frame) {
    if (frame->vector != TIMER_VECTOR) {
        print("trap %u at %u\n", frame->vector, frame->rip);
        power_off(1);
    }
    ticks++;
    user_ticks += frame->cs != KERNEL_CS;
    current->preemptions++;
    out(PIC, 0x20);
    yield();
}

static void print_number(uint64_t number) {
    if (number >= 10)
        print_number(number / 10);
    out(SERIAL, '0' + number % 10);
}

/* It knows %s, and %u for 64 bits. */
void print(const char *format, ...) {
    uint64_t flags;
    va_list arguments;
    __asm__ volatile("pushfq; pop %0; cli" : "=r"(flags) : : "memory");
    va_start(arguments, format);
    for (; *format; format++) {
        if (*format != '%')
            out(SERIAL, *format);
        else if (*++format == 'u')
            print_number(va_arg(arguments, uint64_t));
        else
            print(va_arg(arguments, const char *));
    }
    va_end(arguments);
    __asm__ volatile("push %0; popfq" : : "r"(flags) : "memory", "cc");
}

void power_off(int has_failed) {
    if (has_failed)
        out(QEMU_EXIT, 1);
    for (;;)
        __asm__ volatile("outw %w0, %w1; hlt" : : "a"(0x2000), "d"(ACPI_CONTROL));
}
