/* unchecked CASE: library.c, on guarded segments. */
#include <assert.h>
#include <pthread.h>
#include <stacklet.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

long recurse(long), stride(long), with_alloca(long, long (*)(char *));
long call_back(long (*)(long), long, int);

/* So many of its frames fill most of Linux's 8 MiB. */
enum { FITS = 60000, FOREVER = -1 };

static volatile int last_cause;

static void note_cause(const struct stacklet_overflow *overflow) { last_cause = overflow->cause; }

struct call {
    long (*function)(long);
    long argument;
};

static void *make_call(void *data) {
    struct call *call = data;
    return (void *)call->function(call->argument);
}

/* Returns why the call overflowed a new thread, or 0. */
static int cause_of(long (*function)(long), long argument, size_t budget) {
    struct stacklet_settings settings = stacklet_get_defaults();
    settings.budget = budget ? budget : settings.budget;
    struct call call = {function, argument};
    pthread_t thread;
    void *result;
    last_cause = 0;
    stacklet_set_overflow_handler(note_cause);
    assert(!stacklet_thread_create(&thread, &settings, make_call, &call));
    assert(!pthread_join(thread, &result) && (result == PTHREAD_CANCELED) == (last_cause != 0));
    return last_cause;
}

static void on_threads(int count, void *(*routine)(void *)) {
    pthread_t *threads = calloc(count, sizeof *threads);
    for (long index = 0; index < count; index++)
        assert(!pthread_create(&threads[index], NULL, routine, (void *)index));
    for (int index = 0; index < count; index++) {
        void *result;
        assert(!pthread_join(threads[index], &result) && result == NULL);
    }
    free(threads);
}

static long nothing(char *block) { return block == NULL; }

static long huge_alloca(long bytes) { return with_alloca(bytes, nothing); }

static long alternate(long depth) { return depth ? call_back(alternate, depth - 1, 1) + 1 : 0; }

static long deep_then_unchecked(long depth) {
    volatile char frame[1000];
    frame[0] = 0;
    return (depth ? deep_then_unchecked(depth - 1) : recurse(FITS)) + frame[0];
}

static void fits(void) {
    assert(recurse(1000) == 1000 && recurse(FITS) == FITS);
    struct stacklet_usage usage = stacklet_get_usage();
    assert(usage.peak > 6 << 20 && (usage.held < 1 << 20 || stacklet_get_defaults().check_only));
    long (*volatile pointer)(long) = recurse;
    assert(pointer(FITS) == FITS && huge_alloca(7 << 20) == 1 && alternate(2000) == 2000);
    assert(stride(1) == 1);
    /* Checked frames now fill a guarded spare. They must take nothing from the next call. */
    assert(recurse(1) == 1 && deep_then_unchecked(100) == FITS);
}

static void alternates(void) {
    assert(alternate(50000) == 50000);
    assert(stacklet_get_usage().peak < 32 << 20);
}

static void overflows(void) {
    assert(cause_of(recurse, FOREVER, 0) == STACKLET_UNCHECKED);
    assert(cause_of(stride, FOREVER, 0) == STACKLET_UNCHECKED);
    for (int bits = 24; bits < 44; bits++)
        assert(cause_of(huge_alloca, 1L << bits, 0) == STACKLET_UNCHECKED);
    assert(cause_of(recurse, FITS, 1 << 20) == STACKLET_OVER_BUDGET);
    assert(cause_of(alternate, FOREVER, 4 << 20) == STACKLET_OVER_BUDGET);
    assert(cause_of(recurse, 4 * FITS, 0) == STACKLET_UNCHECKED);
    assert(!stacklet_set_large_stack(32 << 20) && cause_of(recurse, 4 * FITS, 0) == 0);
}

static void no_memory(void) {
    void **all = NULL;
    for (void **next; (next = malloc(1 << 20)); all = next)
        *next = all;
    for (int returned = 0; returned < 2; returned++) {
        void **next = *all;
        free(all);
        all = next;
    }
    assert(cause_of(recurse, FITS, 0) == STACKLET_NO_MEMORY);
    assert(cause_of(recurse, 1000, 0) == 0);
    while (all) {
        void **next = *all;
        free(all);
        all = next;
    }
}

enum { CROWD = 2000 };
static pthread_mutex_t gate = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t all_there = PTHREAD_COND_INITIALIZER;
static int arrived;

static long wait_for_all(char *block) {
    pthread_mutex_lock(&gate);
    if (++arrived == CROWD)
        pthread_cond_broadcast(&all_there);
    while (arrived < CROWD)
        pthread_cond_wait(&all_there, &gate);
    pthread_mutex_unlock(&gate);
    return block[0] - 2;
}

static void *wait_under_4_mib(void *index) {
    (void)index;
    return (void *)with_alloca(4 << 20, wait_for_all);
}

/* Whole, their stacks would take 8 GiB. */
static void sparse(void) { on_threads(CROWD, wait_under_4_mib); }

static void *scribble(void *block) { return memset(block, 7, 100000), NULL; }

/* Pages that another thread or the kernel is the first to touch. */
static long lend(char *block) {
    pthread_t thread;
    assert(!pthread_create(&thread, NULL, scribble, block + 10000) && !pthread_join(thread, NULL));
    return block[60000] + read(0, block + 200000, 4096) + block[200001];
}

static void lent(void) { assert(with_alloca(1 << 20, lend) == 7 + 2 + 'b' + 1); }

/* Each call takes new addresses and pages, while threads move between CPUs. */
static void *churn(void *index) {
    for (long turn = 0; turn < 60; turn++) {
        long depth = 1500 + 100 * (long)index + turn;
        assert(recurse(depth) == depth);
        sched_yield();
    }
    return NULL;
}

static void cpus(void) { on_threads(8, churn); }

static void recurse_in_handler(const struct stacklet_overflow *overflow) {
    printf("%ld\n", recurse(FITS) + (overflow->cause != STACKLET_UNCHECKED));
    fflush(stdout);
    recurse(FOREVER);
}

static void *run_away(void *unused) { return (char *)unused + recurse(FOREVER); }

static void reported(void) {
    pthread_t thread;
    void *result;
    assert(!pthread_create(&thread, NULL, run_away, NULL) && !pthread_join(thread, &result));
    assert(result == PTHREAD_CANCELED);
}

static void handler(void) {
    stacklet_set_overflow_handler(recurse_in_handler);
    reported();
}

int main(int argc, char **argv) {
    enum { BYTES = 1 << 20 };
    char *bystander = calloc(1, BYTES);
#define CASE(name)                                                                                 \
    if (!strcmp(argv[argc - 1], #name))                                                            \
        name(), puts(#name);
    CASE(fits) CASE(alternates) CASE(overflows) CASE(no_memory) CASE(sparse) CASE(lent) CASE(cpus)
    CASE(reported) CASE(handler)
    for (int index = 0; index < BYTES; index++)
        assert(((volatile char *)bystander)[index] == 0);
    free(bystander);
}
