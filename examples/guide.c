/* The program that docs/guide.md follows. Its argument chooses what it does. */
#include <pthread.h>
#include <stacklet.h>
#include <stdio.h>
#include <string.h>

static __thread struct stacklet_usage at_bottom;

/* Adds up 1 to n, with one frame for each. */
__attribute__((noinline)) long sum(long n) {
    volatile long term = n;
    if (n == 0) {
        at_bottom = stacklet_get_usage();
        return 0;
    }
    return sum(n - 1) + term;
}

static void split(void) {
    long total = sum(100000);
    printf("sum %ld, on %zu segments\n", total, at_bottom.segments);
    printf("held %zu KiB at the bottom\n", at_bottom.held >> 10);
    printf("holds %zu KiB now\n", stacklet_get_usage().held >> 10);
}

__attribute__((noinline)) int last_of(size_t size) {
    volatile char array[size];
    array[size - 1] = 1;
    return array[size - 1];
}

static void *arrays(void *unused) {
    for (size_t size = 100; size <= 100000; size *= 1000) {
        last_of(size);
        struct stacklet_statistics now = stacklet_get_statistics();
        printf("after %zu bytes: %zu on the heap so far, %zu live\n", size, now.alloca_heap_blocks,
               now.alloca_blocks_live);
    }
    return unused;
}

static _Atomic int laps[2];

/* Never yields, and goes on until the other thread has had a turn too. */
static void *race(void *index) {
    size_t me = (size_t)index;
    while (laps[me] < 100 || laps[!me] < 100) {
        if (sum(10000) != 50005000)
            return "wrong";
        laps[me]++;
    }
    return "right";
}

static void interrupts(void) {
    pthread_t other;
    void *result;
    pthread_create(&other, NULL, race, (void *)1);
    printf("%s, and ", (char *)race(0));
    pthread_join(other, &result);
    puts(result);
}

static void *endless(void *unused) {
    sum(-1);
    return unused;
}

static void overflow(void) {
    pthread_t thread;
    void *result;
    pthread_create(&thread, NULL, endless, NULL);
    pthread_join(thread, &result);
    puts(result == PTHREAD_CANCELED ? "it was cancelled, and main goes on" : "it came back");
}

int main(int argc, char **argv) {
    const char *step = argc > 1 ? argv[1] : "split";
    if (strcmp(step, "split") == 0)
        split();
    else if (strcmp(step, "alloca") == 0)
        stacklet_ensure(8192, arrays, NULL);
    else if (strcmp(step, "interrupts") == 0)
        interrupts();
    else if (strcmp(step, "overflow") == 0)
        overflow();
    else
        return fputs("the steps are split, alloca, interrupts and overflow\n", stderr), 2;
}
