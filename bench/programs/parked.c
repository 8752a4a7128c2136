/* parked SHAPE THREADS: the memory of each waiting thread. Built for a guest's pthreads, for
 * glibc's, and with CONTEXTS for libgcc's split-stack contexts. */
#include "bench.h"
#include <pthread.h>

static void park(void);

/* Frames of 128 bytes, all touched. */
static NOINLINE void descend(long frames) {
    char frame[112];
    frame[0] = 1;
    KEEP(frame);
    frames > 1 ? descend(frames - 1) : park();
    KEEP(frame);
}

static int is_mixed;

static void *run(void *index) {
    long percentile = (long)index % 100;
    is_mixed && percentile < 10 ? descend(percentile == 0 ? 2048 : 64) : park();
    return NULL;
}

#ifdef GUEST
/* Less the heap that can still be had, so that the allocator's own waste counts. */
static double memory(void) {
    enum { BLOCK = 16 << 10 };
    void **blocks = NULL;
    double bytes = 0;
    for (void **block; (block = malloc(BLOCK)); bytes -= BLOCK)
        *block = blocks, blocks = block;
    KEEP(blocks);
    for (void **block; (block = blocks); free(block))
        blocks = *block;
    return bytes;
}
#else
static double memory(void) { return status("VmRSS:") + status("VmPTE:"); }
#endif

#ifdef CONTEXTS
#include <ucontext.h>

void __splitstack_getcontext(void *context[10]);
void __splitstack_setcontext(void *context[10]);
void *__splitstack_makecontext(size_t, void *context[10], size_t *);

static ucontext_t home, away;
static void *home_segments[10];

/* Through a pointer, or gold would give every context a large stack. */
static int (*volatile go_to)(const ucontext_t *) = setcontext;

static void park(void) {
    __splitstack_setcontext(home_segments);
    go_to(&home);
}

/* In libgcc's favour, no context is charged for a place to keep its registers. */
static void start(long index) {
    void **segments = calloc(10, sizeof *segments);
    getcontext(&away);
    away.uc_stack.ss_sp = __splitstack_makecontext(1, segments, &away.uc_stack.ss_size);
    makecontext(&away, (void (*)(void))run, 1, index);
    __splitstack_getcontext(home_segments);
    __splitstack_setcontext(segments);
    swapcontext(&home, &away);
}

static void await(long threads) { (void)threads; }
#else
static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t arrived = PTHREAD_COND_INITIALIZER, never = PTHREAD_COND_INITIALIZER;
static long parked;

static void park(void) {
    pthread_mutex_lock(&mutex);
    parked++;
    pthread_cond_signal(&arrived);
    for (;;)
        pthread_cond_wait(&never, &mutex);
}

static void start(long index) {
    pthread_t thread;
    if (pthread_create(&thread, NULL, run, (void *)index) || pthread_detach(thread))
        abort();
}

static void await(long threads) {
    pthread_mutex_lock(&mutex);
    while (parked != threads)
        pthread_cond_wait(&arrived, &mutex);
    pthread_mutex_unlock(&mutex);
}
#endif

int main(int argc, char **argv) {
    long threads = atol(argv[argc - 1]);
    is_mixed = !strcmp(argv[1], "mixed");
    double before = memory();
    for (long index = 0; index < threads; index++)
        start(index);
    await(threads);
    report("bytes", (memory() - before) / threads);
}
