/* Compiled as a distribution would: position-independent, with a red zone and no checks. */
#include "cases.h"

int unchecked_leaf(void) {
    volatile char bytes[100];
    fill(bytes, sizeof bytes);
    return bytes[0];
}

int unchecked_frame(void) {
    volatile char bytes[3000];
    fill(bytes, sizeof bytes);
    return bytes[0];
}

int unchecked_takes_many(TWO_HUNDRED(PARAMETER)) {
    volatile long values[] = {TWO_HUNDRED(NAME)};
    return count_up(values);
}

long unchecked_recursion(long depth) {
    volatile long own = depth;
    return depth == 0 ? 0 : unchecked_recursion(depth - 1) + (own == depth);
}

long unchecked_calls_back(long (*callback)(long), long depth) {
    volatile char bytes[600];
    fill(bytes, sizeof bytes);
    return callback(depth) + bytes[0];
}

int (*unchecked_address(void))(void) { return unchecked_frame; }
