/* Code whose checks cover too little as the compilers leave them. Each case returns 1 if it is well. */
#include "cases.h"

#include <stdarg.h>
#include <stdint.h>

#ifdef __clang__
#define APART __attribute__((noinline, used))
#else
#define APART __attribute__((noipa))
#endif

static volatile long one = 1;

APART static int touch(volatile char *bytes, long count) {
    fill(bytes, count);
    return bytes[0];
}

static int aligned_local(void) {
    _Alignas(4096) char bytes[64];
    char *volatile address = bytes;
    return touch(bytes, sizeof bytes) && (uintptr_t)address % 4096 == 0;
}

APART static int takes_many(TWO_HUNDRED(PARAMETER)) {
    volatile long values[] = {TWO_HUNDRED(NAME)};
    return count_up(values);
}

static int many_arguments(void) { return takes_many(TWO_HUNDRED(NUMBER)); }

static int many_arguments_after_an_array(void) {
    char bytes[32 * one];
    return touch(bytes, sizeof bytes) && takes_many(TWO_HUNDRED(NUMBER)) && bytes[0];
}

static int many_arguments_to_unchecked_code(void) {
    return unchecked_takes_many(TWO_HUNDRED(NUMBER));
}

APART static int variadic(long depth, ...) {
    va_list list;
    va_start(list, depth);
    volatile long values[200];
    for (int i = 0; i < 200; i++)
        values[i] = va_arg(list, long);
    va_end(list);
    return (depth == 0 || variadic(depth - 1, TWO_HUNDRED(NUMBER))) && count_up(values);
}

static int many_variadic_arguments(void) { return variadic(2 * one, TWO_HUNDRED(NUMBER)); }

static int red_zone(void) { return unchecked_leaf() == 1; }

static int bounded_callee(void) { return unchecked_frame() == 1; }

static int unbounded_callee(void) { return unchecked_recursion(300) == 300; }

static int pointers(void) {
    int (*volatile bounded)(void) = unchecked_frame;
    long (*volatile unbounded)(long) = unchecked_recursion;
    return bounded == unchecked_address() && bounded() == 1 && unbounded(300) == 300;
}

static long called_back(long depth) {
    return depth == 0 ? 0 : unchecked_calls_back(called_back, depth - 1);
}

static int callbacks(void) { return called_back(5 * one) == 5; }

static void *landing[5];

APART static int dive_and_jump(long depth) {
    char bytes[1000];
    if (depth == 0)
        __builtin_longjmp(landing, 1);
    return touch(bytes, 1) + dive_and_jump(depth - 1) + bytes[0];
}

static int long_jump(void) {
    if (__builtin_setjmp(landing))
        return many_arguments();
    dive_and_jump(20);
    return 0;
}

#ifndef __clang__
static int non_local_goto(void) {
    __label__ out;
    APART int dive(long depth) {
        char bytes[1000];
        if (depth == 0)
            goto out;
        return touch(bytes, 1) + dive(depth - 1) + bytes[0];
    }
    dive(20);
    return 0;
out:
    return many_arguments();
}

static int unchecked_nested_function(void) {
    volatile long outer = 7;
    APART __attribute__((no_split_stack)) int inner(void) {
        volatile char bytes[2000];
        fill(bytes, sizeof bytes);
        return outer + bytes[0];
    }
    return inner() == 8;
}
#endif

#define CASE(name) {#name, name}
const struct test_case {
    const char *name;
    int (*run)(void);
} cases[] = {
    CASE(aligned_local),
    CASE(many_arguments),
    CASE(many_arguments_after_an_array),
    CASE(many_arguments_to_unchecked_code),
    CASE(many_variadic_arguments),
    CASE(red_zone),
    CASE(bounded_callee),
    CASE(unbounded_callee),
    CASE(pointers),
    CASE(callbacks),
    CASE(long_jump),
#ifndef __clang__
    CASE(non_local_goto),
    CASE(unchecked_nested_function),
#endif
    {0, 0},
};
