#include "stacks.h"
#include <alloca.h>
#include <setjmp.h>
#include <ucontext.h>

void __splitstack_getcontext(void *context[10]);
void __splitstack_setcontext(void *context[10]);
void *__splitstack_makecontext(size_t size, void *context[10], size_t *got);
void *__splitstack_resetcontext(void *context[10], size_t *got);
void __splitstack_releasecontext(void *context[10]);

static void stay(void *unused) { (void)unused, assert_deep(); }

static void jump_out(void *place) {
    volatile size_t size = 2 << 20;
    char *volatile block = alloca(size);
    block[0] = 1;
    assert_deep();
    assert(stacklet_get_statistics().alloca_blocks_live > 0);
    longjmp(place, 0);
}

static void signal_jump_out(void *place) { siglongjmp(place, 7); }

static void catch_jumps(void *unused) {
    jmp_buf place;
    sigjmp_buf signal_place;
    size_t before = live(), room = stacklet_remaining();
    switch (setjmp(place)) {
    case 0:
        descend(DEEP, jump_out, place);
        /* fall through */
    default:
        abort();
    case 1:
        assert(stacklet_remaining() == room && live() == before);
    }
    if (sigsetjmp(signal_place, 1) != 7)
        descend(DEEP, signal_jump_out, signal_place);
    assert(stacklet_remaining() == room && live() == before);
    descend(DEEP, stay, unused);
}

void jumps(void) {
    for (int frames = 0; frames < 20; frames += 3)
        descend(frames, catch_jumps, NULL);
}

enum { COROUTINES = 3, TURNS = 4 };
static ucontext_t scheduler, coroutines[COROUTINES];
static int steps;

static void pause_here(void *context) {
    assert_deep();
    steps++;
    assert(swapcontext(context, &scheduler) == 0);
    assert_deep();
}

static void coroutine(int me, int b, int c, int d, int e, int f, int g, int h, int i) {
    char text[32];
    snprintf(text, sizeof text, "%d%d%d%d%d%d%d%d %.1f", b, c, d, e, f, g, h, i, 0.5);
    assert(strcmp(text, "23456789 0.5") == 0);
    for (int turn = 0; turn < TURNS; turn++)
        descend(DEEP + me, pause_here, &coroutines[me]);
    catch_jumps(NULL);
}

static void schedule(void *unused) {
    (void)unused;
    size_t room = stacklet_remaining();
    for (int turn = 0; turn <= TURNS; turn++)
        for (int i = 0; i < COROUTINES; i++) {
            assert(swapcontext(&scheduler, &coroutines[i]) == 0);
            assert(stacklet_remaining() == room);
        }
}

static void set_context(void *context) { setcontext(context); }

/* Some coroutine libraries use a context only to start, and switch with longjmp. */
static jmp_buf home, away;

static void jump_home(void *unused) {
    if (!setjmp(away))
        longjmp(home, 1);
    stay(unused);
    steps++;
}

static void jumping_coroutine(void) { descend(DEEP, jump_home, NULL); }

static void prepare(ucontext_t *context, void *stack, size_t size) {
    assert(getcontext(context) == 0);
    context->uc_stack = (stack_t){.ss_sp = stack, .ss_size = size};
    context->uc_link = &scheduler;
}

/* Contexts on the program's own small stacks, with no word of split stacks. */
void contexts(void) {
    static char stacks[COROUTINES][2001];
    for (int reuse = 0; reuse < 2; reuse++) {
        steps = 0;
        for (int i = 0; i < COROUTINES; i++) {
            prepare(&coroutines[i], stacks[i], sizeof stacks[i]);
            makecontext(&coroutines[i], (void (*)(void))coroutine, 9, i, 2, 3, 4, 5, 6, 7, 8, 9);
        }
        descend(reuse * DEEP, schedule, NULL);
        assert(steps == COROUTINES * TURNS);
    }

    steps = 0;
    getcontext(&scheduler);
    if (++steps < 3)
        descend(DEEP, set_context, &scheduler);

    prepare(&coroutines[0], stacks[0], sizeof stacks[0]);
    makecontext(&coroutines[0], jumping_coroutine, 0);
    if (setjmp(home))
        longjmp(away, 1);
    assert(swapcontext(&scheduler, &coroutines[0]) == 0 && steps == 4);
    descend(DEEP, stay, NULL);
}

static void *scheduler_stack[10], *coroutine_stack[10];

/* As a coroutine library for libgcc switches. */
static void switch_to(ucontext_t *from, void **from_stack, ucontext_t *to, void **to_stack) {
    __splitstack_getcontext(from_stack);
    __splitstack_setcontext(to_stack);
    swapcontext(from, to);
}

static void pause_split(void *unused) {
    (void)unused, assert_deep();
    steps++;
    switch_to(&coroutines[0], coroutine_stack, &scheduler, scheduler_stack);
}

static void split_coroutine(void) {
    for (;;)
        descend(DEEP, pause_split, NULL);
}

/* The coroutine is dropped while it is deep: once by a reset, once by a release. */
void split_contexts(void) {
    size_t size;
    void *stack = __splitstack_makecontext(4096, coroutine_stack, &size);
    size_t idle = live();
    steps = 0;
    for (int life = 0; life < 2; life++) {
        if (life > 0)
            stack = __splitstack_resetcontext(coroutine_stack, &size);
        assert(live() == idle);
        prepare(&coroutines[0], stack, size);
        makecontext(&coroutines[0], split_coroutine, 0);
        for (int turn = 0; turn < TURNS; turn++) {
            switch_to(&scheduler, scheduler_stack, &coroutines[0], coroutine_stack);
            descend(DEEP, stay, NULL);
        }
        assert(live() >= idle + DEEP_SEGMENTS - 1);
    }
    assert(steps == 2 * TURNS);
    __splitstack_releasecontext(coroutine_stack);
}
