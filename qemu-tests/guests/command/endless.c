/* Never ends: two threads split without pause, or with interrupts off, and main waits for them.
   With two arguments, main only yields. */
#include <pthread.h>
#include <sched.h>
#include <stdio.h>

#define OPAQUE __attribute__((noinline))

OPAQUE static void large_frame(void) {
    volatile char frame[5000];
    frame[0] = 0;
}

OPAQUE static void *first_loop(void *unused) {
    for (;;)
        large_frame();
}

OPAQUE static void *second_loop(void *stops_interrupts) {
    if (stops_interrupts)
        __asm__ volatile("cli");
    for (;;)
        __asm__ volatile("");
}

int main(int argc, char **argv) {
    pthread_t first, second;
    printf("begun");
    while (argv[1] && argv[2])
        sched_yield();
    pthread_create(&first, NULL, first_loop, NULL);
    pthread_create(&second, NULL, second_loop, argv[1]);
    pthread_join(first, NULL);
}
