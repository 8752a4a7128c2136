// Sleeps for argv[1] milliseconds, or 200, and then reports what the kernel has made of the machine.
#include <assert.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

enum { MOST_CPUS = 8, SERIAL_PORT = 0x3f8, BOCHS_LOG_PORT = 0x402 };

static void out(uint16_t port, uint8_t byte) { __asm__ volatile("outb %0, %1" ::"a"(byte), "d"(port)); }

static uint8_t in(uint16_t port) {
    uint8_t byte;
    __asm__ volatile("inb %1, %0" : "=a"(byte) : "d"(port));
    return byte;
}

static uint32_t msr(uint32_t number) {
    uint32_t low;
    __asm__ volatile("rdmsr" : "=a"(low) : "c"(number) : "rdx");
    return low;
}

static unsigned apic_id(void) {
    unsigned eax = 1, ebx;
    __asm__ volatile("cpuid" : "+a"(eax), "=b"(ebx)::"rcx", "rdx");
    return ebx >> 24;
}

// Bochs puts its own count of ticks before each line of its log.
static void tell_bochs(const char *line) {
    while (*line)
        out(BOCHS_LOG_PORT, *line++);
}

static long now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * 1000000000 + time.tv_nsec;
}

static void sleep_for(long milliseconds) {
    struct timespec length = {milliseconds / 1000, milliseconds % 1000 * 1000000};
    tell_bochs("sleep begins\n");
    long clock = now();
    uint64_t tsc = __builtin_ia32_rdtsc();
    nanosleep(&length, NULL);
    clock = now() - clock;
    tsc = __builtin_ia32_rdtsc() - tsc;
    tell_bochs("sleep ends\n");
    printf("clock %ld\ntsc %lu\n", clock, tsc);
}

static atomic_ulong seen;
static void (*on_other_cpus)(void);

static void descend(int levels) {
    volatile char frame[64];
    frame[0] = 0;
    if (levels > 0)
        descend(levels - 1);
    else
        seen |= 1ul << apic_id();
    (void)frame[0];
}

static void *until_all_are_seen(void *unused) {
    long last = 0;
    do {
        descend(200);
        long time = now();
        assert(time >= last);
        last = time;
        if (on_other_cpus && apic_id() != 0)
            on_other_cpus();
    } while (__builtin_popcountl(seen) < sysconf(_SC_NPROCESSORS_ONLN));
    return unused;
}

// Grows a stack on every CPU. An idle one takes part only if the interrupt that wakes it arrives.
static void use_every_cpu(void) {
    pthread_t threads[MOST_CPUS];
    long count = sysconf(_SC_NPROCESSORS_ONLN);
    for (long index = 0; index < count; index++)
        assert(pthread_create(&threads[index], NULL, until_all_are_seen, NULL) == 0);
    for (long index = 0; index < count; index++)
        pthread_join(threads[index], NULL);
    printf("apic-ids");
    for (int id = 0; id < 64; id++)
        if (seen >> id & 1)
            printf(" %d", id);
    printf("\n");
}

static void report_devices(void) {
    int is_x2apic = msr(0x1b) >> 10 & 1;
    // What the kernel has set the APIC timer to, for a time slice of 2 ms.
    uint32_t slice = is_x2apic ? msr(0x838) : *(volatile uint32_t *)0xffff8000fee00380;
    uint8_t line_control = in(SERIAL_PORT + 3);
    out(SERIAL_PORT + 3, line_control | 0x80);
    int divisor = in(SERIAL_PORT) | in(SERIAL_PORT + 1) << 8;
    out(SERIAL_PORT + 3, line_control);
    printf("x2apic %d\nslice %u\nbaud %d\n", is_x2apic, slice, 115200 / divisor);
}

static void read_the_trampoline(void) { (void)*(volatile char *)0x8000; }

int main(int argc, char **argv) {
    assert(__builtin_ia32_stmxcsr() == 0x1f80);
    if (argc > 2 && strcmp(argv[2], "trampoline") == 0)
        on_other_cpus = read_the_trampoline;
    printf("uptime %ld\n", now());
    sleep_for(argc > 1 ? strtol(argv[1], NULL, 10) : 200);
    report_devices();
    use_every_cpu();
}
