#include "stacks.h"
#include <malloc.h>
#include <signal.h>

__attribute__((noinline)) void descend(int frames, void (*bottom)(void *), void *argument) {
    int frame[1000];
    frame[0] = frame[999] = frames;
    __asm__ volatile("" : : "r"(frame) : "memory");
    if (frames > 0)
        descend(frames - 1, bottom, argument);
    else
        bottom(argument);
    assert(frame[0] == frames && frame[999] == frames);
}

void assert_deep(void) { assert(stacklet_get_usage().segments >= DEEP_SEGMENTS); }

static void nothing(void *unused) { (void)unused; }

void *bottomless(void *unused) {
    descend(1 << 30, nothing, NULL);
    return unused;
}

__attribute__((noinline)) size_t live(void) {
    usleep(1);
    /* A thread may keep its spares while it waits, but none does once memory has run out. */
    void *volatile all = malloc(mallinfo2().arena);
    assert(!all);
    struct stacklet_statistics now = stacklet_get_statistics();
    return now.segments_live + now.alloca_blocks_live;
}

static void on_abort(int number) { printf("handler %d", number); }

static void aborts(void) {
    signal(SIGABRT, on_abort);
    printf("no newline, ");
    abort();
}

static void asserts(void) { assert(getenv("MISSING")); }

static void frees_twice(void) {
    char *volatile block = malloc(1000);
    free(block);
    free(block);
}

static void overruns(void) {
    char small[4];
    const char *volatile text = "too long";
    puts(__builtin___strcpy_chk(small, text, sizeof small));
}

static void hangs(void) {
    printf("before the hang");
    sleep(1000);
}

#define CASE(name) {#name, name}
static const struct { const char *name; void (*run)(void); } cases[] = {
    CASE(jumps), CASE(contexts), CASE(split_contexts), CASE(exits), CASE(overflows), CASE(abandoned_in_libc),
    CASE(settings), CASE(parked), CASE(exhaustion), CASE(main_exits), CASE(aborts), CASE(asserts),
    CASE(frees_twice), CASE(overruns), CASE(hangs),
};

int main(int argc, char **argv) {
    for (int word = 1; word < argc; word++) {
        size_t index = 0;
        while (strcmp(cases[index].name, argv[word]) != 0)
            assert(++index < sizeof cases / sizeof *cases);
        size_t before = live();
        cases[index].run();
        assert(live() == before);
        printf("%s ok\n", argv[word]);
    }
}
