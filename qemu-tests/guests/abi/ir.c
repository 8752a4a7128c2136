/* The cases for ir.ll. */
#include "sweep.h"

#include <stdarg.h>

/* As an old program declares it. */
#ifndef __clang__
void *__builtin_alloca(size_t);
#endif

long call_nested(long *chain, size_t bytes);
long call_nested_variadic(long *chain, long first);
long forward(int count, ...);
size_t blocks_after_either_scope(bool keeps_first, size_t bytes);
void *probed_page(void);
bool has_canary(void);

CASE(static_chain_and_alloca) { CHECK(call_nested(&(long){7}, 500) == 7); }

CASE(static_chain_and_variadic) { CHECK(call_nested_variadic(&(long){7}, 30) == 37); }

long add_in_c(int count, ...) {
    MUST_SPLIT();
    va_list list;
    va_start(list, count);
    long sum = va_arg(list, double);
    while (count--)
        sum += va_arg(list, long);
    va_end(list);
    return sum;
}

CASE(variadic_arguments_handed_on) { CHECK(forward(8, 100.0, 1L, 2L, 3L, 4L, 5L, 6L, 7L, 8L) == 136); }

DEEP_CASE(restore_to_either_of_two_saves) {
    CHECK(blocks_after_either_scope(true, 100000) == 1);
    CHECK(blocks_after_either_scope(false, 100000) == 0);
}

CASE(probes_in_a_realigned_frame) { CHECK((uintptr_t)probed_page() % 4096 == 0); }

/* `local` has 64 bytes. */
bool canary_lies_above(const uintptr_t *local) {
    uintptr_t canary;
    __asm__("mov %%fs:0x28, %0" : "=r"(canary));
    return canary != 0 && (local[8] == canary || local[9] == canary);
}

DEEP_CASE(stack_protector_reads_the_tcb) { CHECK(has_canary()); }
