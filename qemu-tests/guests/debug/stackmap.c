/* The macros and functions of <stacklet/stackmap.h>. */
#include <assert.h>
#include <pthread.h>
#include <sched.h>
#include <stacklet/stackmap.h>
#include <string.h>

#define OPAQUE __attribute__((noinline))

enum { ROOT = 1, CACHE, ANY, SHADOW, LEFT, RIGHT, LOOP };
enum { DEPTH = 200 };

static pthread_mutex_t gate = PTHREAD_MUTEX_INITIALIZER;
static volatile int is_parked;

/* Each frame lists its depth and half of that by value, and a local by address. */
static uint64_t descend(uint64_t depth) {
    if (depth == 0) {
        is_parked = 1;
        pthread_mutex_lock(&gate);
        pthread_mutex_unlock(&gate);
        return 0;
    }
    uint64_t local = 0;
    uint64_t below = STACKLET_PATCHPOINT(ROOT, 13, descend, 1, depth - 1, depth, depth / 2.0, &local);
    return below + local;
}

static void *worker(void *depth) { return (void *)descend((uint64_t)depth); }

struct seen {
    uint64_t records, boundaries;
};

static void visit(const struct stacklet_frame *frame, void *data) {
    struct seen *seen = data;
    seen->boundaries += frame->is_after_boundary;
    if (!frame->values)
        return;
    assert(stacklet_values_id(frame->values) == ROOT && stacklet_values_count(frame->values) == 3);
    uint64_t values[3];
    for (size_t index = 0; index < 3; index++)
        assert(stacklet_values_read(frame->values, index, &values[index]) == 0);
    double half;
    memcpy(&half, &values[1], sizeof half);
    assert(values[0] == ++seen->records && half == values[0] / 2.0);
    *(uint64_t *)values[2] = 3;
    assert(stacklet_values_write(frame->values, 0, values[0]) == 0);
    assert(stacklet_values_write(frame->values, 2, 0) == STACKLET_REFUSED);
    assert(stacklet_values_read(frame->values, 3, values) == STACKLET_REFUSED);
}

static void walks(void) {
    pthread_t thread;
    pthread_mutex_lock(&gate);
    pthread_create(&thread, NULL, worker, (void *)DEPTH);
    while (!is_parked)
        sched_yield();
    struct seen seen = {0}, own = {0};
    assert(stacklet_walk(thread, visit, &seen) == 0 && seen.records == DEPTH && seen.boundaries > 1);
    assert(stacklet_walk(0, visit, &own) == 0 && own.records == 0);
    pthread_mutex_unlock(&gate);
    void *sum;
    pthread_join(thread, &sum);
    assert((uint64_t)sum == 3 * DEPTH);
}

/* Its last argument is on the stack. */
static uint64_t last(long a, long b, long c, long d, long e, long f, long g) { return a + g; }
static uint64_t difference(uint64_t a, uint64_t b) { return a - b; }
static uint64_t fallback(const struct stacklet_values *values) {
    uint64_t value;
    assert(stacklet_values_read(values, 0, &value) == 0);
    return 1000 + value;
}

OPAQUE static double cached(long a, double scale) {
    return scale * STACKLET_PATCHPOINT(CACHE, 16, last, 7, a, 2L, 3L, 4L, 5L, 6L, 70L);
}

OPAQUE static uint64_t any(uint64_t a, uint64_t b) {
    return a + STACKLET_PATCHPOINT_ANYREG(ANY, 5, 2, a, b) + b;
}

OPAQUE static uint64_t speculative(uint64_t value) {
    STACKLET_STACKMAP(SHADOW, 5, value);
    return value;
}

static void add_one(const struct stacklet_frame *frame, void *data) {
    uint64_t value;
    if (frame->values && stacklet_values_read(frame->values, 0, &value) == 0)
        *(int *)data += stacklet_values_write(frame->values, 0, value + 1) == 0;
}

static int written;
static uint64_t change_caller(uint64_t same) { return stacklet_walk(0, add_one, &written) + same; }

/* The value goes round a loop, through two points, and is an argument and a result too. */
OPAQUE static uint64_t changed(uint64_t value, int turns) {
    for (int turn = 0; turn < turns; turn++) {
        if (turn % 2)
            STACKLET_PATCHPOINT(LOOP, 13, change_caller, 1, value, value, value, &gate, 0.5);
        value = STACKLET_PATCHPOINT(LOOP, 13, change_caller, 1, value, value) + value;
    }
    return value;
}

OPAQUE void either(int which) {
    if (which)
        STACKLET_STACKMAP(LEFT, 1);
    else
        STACKLET_STACKMAP(RIGHT, 1);
}

int main(void) {
    walks();

    /* Unoptimised code lists a copy of the variable, so there a write has no effect. */
    uint64_t result = changed(is_parked, 3 * is_parked);
#ifdef __OPTIMIZE__
    assert(written == 4 && result == 19);
#else
    assert(written == 4 && result == 8);
#endif

    assert(cached(10, 0.5) == 40);
    assert(stacklet_patch_call(CACHE, (void (*)(void))difference) == 1 && cached(10, 0.5) == 4);
    assert(stacklet_patch_code(CACHE, "\x31\xc0", 2) == 1 && cached(10, 0.5) == 0);
    assert(stacklet_patch_call(ANY, (void (*)(void))difference) == 1 && any(50, 8) == 100);

    uint64_t (*volatile opaque)(uint64_t) = speculative;
    assert(opaque(7) == 7 && stacklet_invalidate(SHADOW, fallback) == 1 && opaque(7) == 1007);

    assert(stacklet_invalidate(LEFT, fallback) == STACKLET_DOES_NOT_FIT);
    assert(stacklet_invalidate(CACHE, fallback) == STACKLET_REFUSED);
    assert(stacklet_patch_code(99, NULL, 0) == 0);
    either(is_parked);
    stacklet_print_backtrace();
    return 0;
}
