/* A recursion across segments that lie in either order, and a parked thread, for gdb to look at. */
#include <alloca.h>
#include <pthread.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>

#define OPAQUE __attribute__((noinline))
#define USE(value) __asm__ volatile("" : : "r"(value) : "memory")

static pthread_mutex_t gate = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t opened = PTHREAD_COND_INITIALIZER;
static volatile int arrived, is_over;
static volatile size_t large = 2 << 20;
static void *holes[4];

OPAQUE static void park(int depth, int spins) {
    if (depth > 0) {
        park(depth - 1, spins);
    } else if (spins) {
        __sync_fetch_and_add(&arrived, 1);
        while (!is_over) {}
    } else {
        pthread_mutex_lock(&gate);
        __sync_fetch_and_add(&arrived, 1);
        while (!is_over)
            pthread_cond_wait(&opened, &gate);
        pthread_mutex_unlock(&gate);
    }
    USE(depth);
}

static void *worker(void *spins) {
    park(100, spins != NULL);
    return NULL;
}

OPAQUE int deepest(void) {
    USE(0);
    return 100;
}

/* Too large for any segment that is not made for it. Freeing a hole first puts the next one low. */
OPAQUE int level(int depth) {
    volatile char padding[1200000];
    padding[0] = 0;
    if (depth % 2)
        free(holes[depth / 2]);
    int below = depth > 0 ? level(depth - 1) : deepest();
    return below + 1 + padding[0];
}

OPAQUE int diverted(int marker) {
    USE(alloca(large));
    int result = level(5);
    return result + marker;
}

int main(void) {
    pthread_t threads[2];
    pthread_create(&threads[0], NULL, worker, NULL);
    pthread_create(&threads[1], NULL, worker, &gate);
    while (arrived < 2)
        sched_yield();
    /* The first thread gives this up only as it blocks. */
    pthread_mutex_lock(&gate);
    for (int index = 0; index < 4; index++)
        holes[index] = malloc(1300000);

    int answer = diverted(7);
    is_over = 1;
    pthread_cond_signal(&opened);
    pthread_mutex_unlock(&gate);
    pthread_join(threads[0], NULL);
    pthread_join(threads[1], NULL);
    printf("answer %d\n", answer);
    return 0;
}
