/* Does a little of all that a flag can break. With checks it goes deeper than an ordinary stack. */
#include <pthread.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

#define OPAQUE __attribute__((noipa))

static long depth;
static jmp_buf place;
static void *builtin_place[5];

static OPAQUE long sum(int count, ...) {
    va_list list;
    long total = 0;
    va_start(list, count);
    while (count--)
        total += va_arg(list, long) + (depth < 0 ? puts("") : 0);
    va_end(list);
    return total;
}

static OPAQUE long descend(long levels, void (*bottom)(void)) {
    volatile char frame[100];
    frame[0] = sum(8, 1L, 2L, 3L, 4L, 5L, 6L, 7L, 8L) == 36;
    if (levels == 0 && bottom)
        bottom();
    return levels == 0 ? 0 : descend(levels - 1, bottom) + frame[0];
}

static OPAQUE void arrays(long bytes) {
    for (int turn = 0; turn < 100; turn++) {
        volatile char array[bytes];
        array[0] = array[bytes - 1] = 1;
    }
}

/* glibc calls the resolver of this very early. */
#ifndef __code_model_large__
__attribute__((target_clones("default", "sse4.2")))
#endif
long same(long value) { return value; }

static void jump(void) { longjmp(place, 1); }
static void builtin_jump(void) { __builtin_longjmp(builtin_place, 1); }
static void exit_thread(void) { pthread_exit(NULL); }
static void clean_up(void *count) { ++*(int *)count; }

static void *leave_early(void *count) {
    pthread_cleanup_push(clean_up, count);
    descend(depth, exit_thread);
    pthread_cleanup_pop(0);
    return NULL;
}

int main(int argc, char **argv) {
    static int cleanups;
    pthread_t thread;
    depth = atol(argv[argc - 1]);
    if (setjmp(place) == 0)
        descend(depth, jump);
#ifndef __SANITIZE_ADDRESS__
    if (__builtin_setjmp(builtin_place) == 0)
        descend(depth, builtin_jump);
#endif
    arrays(100 * depth);
    pthread_create(&thread, NULL, leave_early, &cleanups);
    pthread_join(thread, NULL);
    printf("%ld %d\n", same(descend(depth, NULL)), cleanups);
}
