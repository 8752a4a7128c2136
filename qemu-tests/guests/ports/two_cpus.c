/* Stands in for main.c, split.c and threads.c of examples/port-c. Two CPUs share one queue, so a thread
 * that a timer has stopped on one, anywhere in the runtime, goes on on the other. */
#include "../../../examples/port-c/kernel.h"

#define THREADS 3
#define MIGRATIONS 300
#define SECOND_CPU_START 0x8000
#define APIC(offset) (*(volatile uint32_t *)(0xfee00000ul + (offset)))

struct own {
    struct cpu cpu;
    struct own *self;
    struct thread *running;
    uintptr_t scheduler_sp;
    struct stacklet_cpu stacks;
};

STACKLET_TCB_AT_GS(offsetof(struct own, cpu.tcb));

extern const char second_cpu[], second_cpu_tables[], second_cpu_end[];
void switch_stacks(uintptr_t *old_sp, uintptr_t new_sp);
void thread_entry(void);

static struct own cpus[2];
static struct thread threads[THREADS], unused;
static char is_taken[THREADS], is_heap_locked;
static _Atomic unsigned migrations, ended;
static struct __attribute__((packed)) {
    uint16_t limit;
    void *base;
} idt;
struct thread *current = &unused;

static struct own *own(void) {
    struct own *self;
    __asm__ volatile("mov %%gs:%c1, %0" : "=r"(self) : "i"(offsetof(struct own, self)));
    return self;
}

void *stacklet_allocate(size_t bytes) {
    while (__atomic_test_and_set(&is_heap_locked, __ATOMIC_ACQUIRE))
        __builtin_ia32_pause();
    void *memory = allocate(bytes);
    __atomic_clear(&is_heap_locked, __ATOMIC_RELEASE);
    return memory;
}

void stacklet_release(void *memory, size_t bytes) {
    while (__atomic_test_and_set(&is_heap_locked, __ATOMIC_ACQUIRE))
        __builtin_ia32_pause();
    release(memory, bytes);
    __atomic_clear(&is_heap_locked, __ATOMIC_RELEASE);
}

void stacklet_overflowed(const struct stacklet_overflow *overflow) {
    print("overflow at %u\n", (uint64_t)overflow->pc);
    power_off(1);
}

void yield(void) {
    struct own *before = own();
    APIC(0xb0) = 0;
    stacklet_switch_to(NULL);
    switch_stacks(&before->running->sp, before->scheduler_sp);
    migrations += own() != before;
}

void thread_exit(void) {
    __asm__ volatile("cli" : : : "memory");
    own()->running->state = ENDED;
    yield();
    __builtin_trap();
}

__attribute__((noinline)) static uint64_t descend(uint64_t levels) {
    volatile uint64_t mark = levels;
    return levels == 0 ? 0 : descend(levels - 1) + (mark == levels);
}

static void work(void) {
    for (uint64_t turn = 0; migrations < MIGRATIONS; turn++)
        if (descend(turn % 7 * 400) != turn % 7 * 400)
            power_off(1);
}

static void schedule(struct own *cpu) {
    cpu->self = cpu;
    write_msr(0xc0000101, (uintptr_t)cpu);
    stacklet_cpu_start(&cpu->stacks);
    APIC(0xf0) = 0x1ff;
    APIC(0x3e0) = 0xb;
    APIC(0x320) = 1 << 17 | 32;
    APIC(0x380) = 400000;

    for (int index = 0; ended < THREADS; index = (index + 1) % THREADS) {
        struct thread *thread = cpu->running = &threads[index];
        if (__atomic_test_and_set(&is_taken[index], __ATOMIC_ACQUIRE))
            continue;
        stacklet_switch_to(&thread->stack);
        switch_stacks(&cpu->scheduler_sp, thread->sp);
        if (thread->state != ENDED) {
            __atomic_clear(&is_taken[index], __ATOMIC_RELEASE);
            continue;
        }
        stacklet_thread_end(&thread->stack);
        stacklet_release(thread->memory, stacklet_first_segment_bytes());
        ended++;
    }
}

void second_main(void) {
    stacklet_boot();
    __asm__ volatile("lidt %0" : : "m"(idt));
    schedule(&cpus[1]);
    for (;;)
        __asm__ volatile("hlt");
}

static void start_second_cpu(void) {
    static _Alignas(4096) uint64_t apic_pages[512];
    uintptr_t tables;
    __asm__ volatile("mov %%cr3, %0; sidt %1" : "=r"(tables), "=m"(idt));
    volatile uint64_t *low_table = (uint64_t *)(*(uint64_t *)tables & ~0xffful);
    apic_pages[503] = 0xfee00000 | 0x9b;
    low_table[3] = ((uintptr_t)apic_pages - KERNEL_BASE) | 3;
    __asm__ volatile("outb %%al, $0x21" : : "a"(0xff) : "memory");

    volatile char *copy = (char *)SECOND_CPU_START;
    for (long at = 0; at < second_cpu_end - second_cpu; at++)
        copy[at] = second_cpu[at];
    *(volatile uint32_t *)(copy + (second_cpu_tables - second_cpu)) = tables;
    APIC(0x300) = 0xc4500;
    APIC(0x300) = 0xc4600 | SECOND_CPU_START >> 12;
}

uint64_t system_call(void) { return 0; }

int main(void) {
    machine_start();
    for (struct thread *thread = threads; thread < threads + THREADS; thread++) {
        size_t bytes = stacklet_first_segment_bytes();
        thread->memory = allocate(bytes);
        uintptr_t *top = stacklet_thread_start(&thread->stack, thread->memory, bytes, 1 << 30);
        top[-1] = (uintptr_t)thread_entry;
        top[-2] = (uintptr_t)work;
        thread->sp = (uintptr_t)(top - 7);
    }
    start_second_cpu();
    schedule(&cpus[0]);
    print("%u migrations, %u segments, %u bytes leaked\n", (uint64_t)migrations,
          stacklet_segments_allocated(), bytes_in_use);
    power_off(0);
}
