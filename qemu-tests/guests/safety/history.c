/* history ORDER: a deep walk that calls a function with an alloca, before or after it descends. */
#include <alloca.h>
#include <assert.h>
#include <pthread.h>
#include <stacklet.h>
#include <string.h>

#define NOINLINE __attribute__((noinline))

static NOINLINE void scratch(int bytes) {
    char *block = alloca(bytes);
    __asm__ volatile("" : : "r"(block) : "memory");
}

static size_t deepest;

static NOINLINE void walk(int depth, int before, int after) {
    if (depth == 0) {
        deepest = stacklet_get_usage().depth;
        return;
    }
    if (before)
        scratch(before);
    walk(depth - 1, before, after);
    if (after)
        scratch(after);
    __asm__ volatile("" : : : "memory");
}

static volatile int before, after, none;

static void *walk_twice(void *unused) {
    walk(200000, before, after);
    walk(200000, none, none);
    return unused;
}

int main(int argc, char **argv) {
    *(strcmp(argv[argc - 1], "before") ? &after : &before) = 512;
    walk(200000, none, none);

    /* A budget that the walk only just fits, and must still fit after the allocas. */
    struct stacklet_settings settings = stacklet_get_defaults();
    settings.budget = deepest + deepest / 50;
    pthread_t thread;
    void *result;
    assert(!stacklet_thread_create(&thread, &settings, walk_twice, NULL));
    assert(!pthread_join(thread, &result) && result == NULL);
    size_t blocks = stacklet_get_statistics().alloca_heap_blocks;
    assert(blocks < 1000);

    /* With room in the budget, none needs the heap. */
    walk_twice(NULL);
    assert(stacklet_get_statistics().alloca_heap_blocks == blocks);
}
