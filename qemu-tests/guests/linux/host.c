/* host LIBRARY KIB: has the plug-in recurse from the end of each kind of segment. */
#include <dlfcn.h>
#include <pthread.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

static long (*recurse)(long), (*array)(long), kib, calls;

/* Without split stacks there is no limit, and no end to go to. */
static __attribute__((noipa)) void from_the_end(int segments) {
    volatile char frame[100];
    uintptr_t sp, limit;
    __asm__ volatile("mov %%rsp, %0; mov %%fs:0x70, %1" : "=r"(sp), "=r"(limit));
    int is_at_end = limit == 0 || sp <= limit;
    if (is_at_end)
        calls += recurse(kib) == kib / 200 && array(kib << 10) == 2;
    if (segments > is_at_end)
        from_the_end(segments - is_at_end);
    frame[0] = 0;
}

static void *run(void *unused) { return from_the_end(2), unused; }
static void handle(int number) { from_the_end(number > 0); }

int main(int argc, char **argv) {
    void *library = dlopen(argv[1], RTLD_LAZY);
    recurse = dlsym(library, "recurse"), array = dlsym(library, "array");
    kib = atol(argv[argc - 1]);
    run(NULL);
    pthread_t thread;
    pthread_create(&thread, NULL, run, NULL);
    pthread_join(thread, NULL);
    signal(SIGUSR1, handle);
    raise(SIGUSR1);
    printf("%ld\n", calls);
}
