/* What the C benchmarks share. Each prints its figures as lines of `name value`. */
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#define KEEP(value) __asm__ volatile("" : : "r"(value) : "memory")
#define NOINLINE __attribute__((noinline))

/* Instructions in a guest under --icount, and elsewhere the nanoseconds that the thread has run. */
static NOINLINE __attribute__((unused)) uint64_t now(void) {
#ifdef GUEST
    return __builtin_ia32_rdtsc();
#else
    struct timespec time;
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &time);
    return time.tv_sec * 1000000000ull + time.tv_nsec;
#endif
}

/* Out of line, so that only this function is given the large stack. */
static NOINLINE void report(const char *name, double value) { printf("%s %.4f\n", name, value); }

#ifndef GUEST
/* A field of /proc/self/status, in bytes. */
static __attribute__((unused)) double status(const char *field) {
    char line[256];
    FILE *file = fopen("/proc/self/status", "r");
    while (fgets(line, sizeof line, file))
        if (strncmp(line, field, strlen(field)) == 0)
            return fclose(file), 1024 * atof(line + strlen(field));
    abort();
}
#endif
