/* libgcc's __splitstack_* functions, used as a coroutine library and a collector use them. */
#include "sweep.h"

#include <alloca.h>
#include <ucontext.h>

typedef void *context[10];

void __splitstack_getcontext(context);
void __splitstack_setcontext(context);
void *__splitstack_makecontext(size_t, context, size_t *);
void *__splitstack_resetcontext(context, size_t *);
void __splitstack_releasecontext(context);
void __splitstack_block_signals(int *, int *);
void __splitstack_block_signals_context(context, int *, int *);
void *__splitstack_find(void *, void *, size_t *, void **, void **, void **);
void *__splitstack_find_context(context, size_t *, void **, void **, void **);

#define LEVELS 30
/* A stack's roots are the words ROOT + 0 to ROOT + LEVELS. */
#define ROOT 0x5EED5EED00000000

static void plant_roots(int level, void (*bottom)(void)) {
    volatile uintptr_t frame[20];
    /* The last is in a heap block. */
    volatile uintptr_t *root = level == LEVELS ? alloca(HIDE(100000)) : &frame[HIDE(0)];
    *root = ROOT + level;
    if (level == LEVELS)
        bottom();
    else
        HIDE(&plant_roots)(level + 1, bottom);
    CHECK(*root == ROOT + level);
    *root = 0;
}

/* Walks the calling thread's stack, or that of `saved`. */
static void find_roots(void **saved) {
    void *segment = NULL, *sp = NULL, *initial = NULL;
    size_t bytes, ranges = 0;
    uint64_t found = 0;
    char *range = saved ? __splitstack_find_context(saved, &bytes, &segment, &sp, &initial)
                        : __splitstack_find(NULL, NULL, &bytes, &segment, &sp, &initial);
    for (; range; range = __splitstack_find(segment, sp, &bytes, &segment, &sp, &initial)) {
        ranges++;
        /* The root in the large block is at its start. */
        for (size_t at = 0; at + 8 <= bytes && at < 16384; at += 8) {
            uintptr_t level = *(uintptr_t *)(range + at) - ROOT;
            found |= level <= LEVELS ? 1UL << level : 0;
        }
    }
    CHECK(found == (2UL << LEVELS) - 1 && ranges > 3);
}

static void find_own_roots(void) { find_roots(NULL); }

CASE_UP_TO(find_sees_every_frame, 256) { plant_roots(0, find_own_roots); }

static struct coroutine {
    ucontext_t registers;
    context stack;
} caller, coroutine;

static void change(struct coroutine *from, struct coroutine *to) {
    uintptr_t before = limit();
    __splitstack_getcontext(from->stack);
    __splitstack_setcontext(to->stack);
    swapcontext(&from->registers, &to->registers);
    CHECK(limit() == before);
}

static void suspend(void) { HIDE(&change)(&coroutine, &caller); }

static int finished;

static void run_coroutine(void) {
    plant_roots(0, suspend);
    finished++;
    suspend();
}

/* Runs the coroutine on `stack` to its deepest point. */
static void start(void *stack, size_t bytes) {
    CHECK(stack && bytes >= 1000);
    getcontext(&coroutine.registers);
    coroutine.registers.uc_stack = (stack_t){.ss_sp = stack, .ss_size = bytes};
    makecontext(&coroutine.registers, run_coroutine, 0);
    HIDE(&change)(&caller, &coroutine);
    descend(5, NULL);
    find_roots(coroutine.stack);
}

CASE_UP_TO(coroutines, 512) {
    size_t bytes, again;
    void *stack = __splitstack_makecontext(1000, coroutine.stack, &bytes);
    finished = 0;
    start(stack, bytes);
    HIDE(&change)(&caller, &coroutine);
    CHECK(finished == 1 && live_blocks() == 0);

    for (int round = 0; round < 2; round++) {
        CHECK(__splitstack_resetcontext(coroutine.stack, &again) == stack && again == bytes);
        CHECK(live_blocks() == 0);
        start(stack, bytes);
        CHECK(live_blocks() == 1);
    }
    size_t segments = stacklet_get_statistics().segments_live;
    __splitstack_releasecontext(coroutine.stack);
    CHECK(stacklet_get_statistics().segments_live < segments && live_blocks() == 0);
}

LONG_CASE(signal_flags_are_kept) {
    int off = 0, on = 1, old = -1;
    context saved;
    descend(5, NULL);
    __splitstack_block_signals(&off, &old);
    CHECK(old == 1);
    __splitstack_getcontext(saved);
    __splitstack_block_signals(&on, NULL);
    __splitstack_block_signals(NULL, &old);
    CHECK(old == 1);
    __splitstack_block_signals_context(saved, &on, &old);
    CHECK(old == 0);
    __splitstack_block_signals_context(saved, NULL, &old);
    CHECK(old == 1);
}
