/* Arguments: "stress" or "plain", then the cases to run, or none for all. */
#include "sweep.h"

#include <alloca.h>
#include <stdio.h>
#include <stdlib.h>

/* Stack pointers and limits are multiples of this. */
#define STEP 8

extern const char __morestack_return[];

static struct test_case *cases, **last_case = &cases, *current;
static struct site *sites;
/* How far above the limit a case should be called, and how far it was. */
static size_t room, room_seen;
/* What the compiler adds to an alloca, and the limit's distance from a multiple of 16. */
static size_t alloca_overhead, limit_offset;
static bool has_split;
static int failures;
bool is_stress;

void add_case(struct test_case *added) {
    *last_case = added;
    last_case = &added->next;
}

void arrive(struct site *site, void *return_address) {
    if (!site->is_listed) {
        *site = (struct site){site->function, true, false, sites};
        sites = site;
    }
    site->has_split |= return_address == __morestack_return;
}

void fail(const char *file, int line, const char *what) {
    fprintf(stderr, "%s, with %zu bytes of room: %s:%d: %s\n", current->name, room, file, line, what);
    failures++;
    pthread_exit(NULL);
}

/* Of a large area, only the ends and a byte here and there, to keep emulation quick. */
static size_t next_probe(size_t at, size_t bytes) {
    return at < 40 || at + 300 >= bytes ? at + 1 : at + 257;
}

void fill(void *memory, size_t bytes, unsigned seed) {
    for (size_t at = 0; at < bytes; at = next_probe(at, bytes))
        ((unsigned char *)memory)[at] = seed + at * 7;
}

bool is_filled(const void *memory, size_t bytes, unsigned seed) {
    for (size_t at = 0; at < bytes; at = next_probe(at, bytes))
        if (((const unsigned char *)memory)[at] != (unsigned char)(seed + at * 7))
            return false;
    return true;
}

void descend(int frames, void (*bottom)(void)) {
    volatile char frame[300];
    frame[0] = frame[HIDE(299)] = frames;
    if (frames > 0)
        HIDE(&descend)(frames - 1, bottom);
    else if (bottom)
        bottom();
    CHECK(frame[0] == (char)frames && frame[299] == (char)frames);
}

static void ignore_overflow(const struct stacklet_overflow *overflow) {
    CHECK(overflow->cause == STACKLET_OVER_BUDGET);
}

static void *run_thread(struct stacklet_settings settings, void *(*routine)(void *), void *data) {
    pthread_t thread;
    void *result;
    CHECK(stacklet_thread_create(&thread, &settings, routine, data) == 0);
    CHECK(pthread_join(thread, &result) == 0);
    return result;
}

bool overflows(void *(*routine)(void *), void *argument, size_t budget) {
    struct stacklet_settings settings = stacklet_get_defaults();
    settings.budget = budget;
    stacklet_set_overflow_handler(ignore_overflow);
    void *result = run_thread(settings, routine, argument);
    stacklet_set_overflow_handler(NULL);
    return result == PTHREAD_CANCELED;
}

size_t live_blocks(void) { return stacklet_get_statistics().alloca_blocks_live; }

/* The first run's splits allocate, and the second's find spares. */
OUT_OF_LINE static void *run_twice(void *unused) {
    size_t excess = stacklet_remaining() - room - alloca_overhead;
    char *padding = is_stress ? (char *)&excess : HIDE(alloca(excess & -16));
    room_seen = stacklet_remaining();
    if (!current)
        return unused;
    CHECK(is_stress || room_seen == room);
    uintptr_t before = limit();
    for (int run = 0; run < (current->most_room ? 2 : 1); run++) {
        current->run();
        CHECK(limit() == before);
        HIDE(padding);
    }
    return unused;
}

static void *run_and_count_splits(void *unused) {
    run_twice(NULL);
    has_split = stacklet_get_usage().splits > 0;
    return unused;
}

static void *run_with_room(void) {
    struct stacklet_settings settings = stacklet_get_defaults();
    /* Small segments put more boundaries behind the first. */
    settings.min_segment = 512;
    settings.first_segment = room + 1024;
    /* The stack pointer is a multiple of 16, so the steps between must move the limit. */
    settings.extra_reserve = (room + limit_offset) % 16;
    return run_thread(settings, run_and_count_splits, NULL);
}

static void *sweep(void *unused) {
    int earlier = failures;
    /* Under stress every call splits, wherever it is made. */
    size_t most = is_stress && current->most_room > FEW_PLACES ? FEW_PLACES : current->most_room;
    for (; sites; sites = sites->next)
        sites->is_listed = false;
    for (room = 0; room <= most; room += STEP) {
        CHECK(run_with_room() == NULL);
        if (failures > earlier)
            return unused;
        CHECK(live_blocks() == 0);
        CHECK(has_split || room > 0);
        if (!has_split)
            break;
    }
    for (struct site *site = sites; site; site = site->next)
        if (!site->has_split && current->most_room > FEW_PLACES)
            fail(site->function, 0, "no split entered this function");
    return unused;
}

int main(int count, char **arguments) {
    int swept = 0;
    is_stress = strcmp(arguments[1], "stress") == 0;
    stacklet_set_large_stack(LARGE_STACK);
    if (!is_stress) {
        room = 1024;
        run_with_room();
        limit_offset = room_seen % 16;
        alloca_overhead = room + limit_offset - room_seen;
    }
    for (current = cases; current; current = current->next) {
        bool is_wanted = count <= 2;
        for (int index = 2; index < count; index++)
            is_wanted |= strcmp(arguments[index], current->name) == 0;
        if (is_wanted) {
            fprintf(stderr, "%s\n", current->name);
            run_thread(stacklet_get_defaults(), sweep, NULL);
            swept++;
        }
    }
    printf("%d cases, %d failures\n", swept, failures);
    return failures > 0;
}
