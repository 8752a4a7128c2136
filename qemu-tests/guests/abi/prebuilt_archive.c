#include "prebuilt.h"

long prebuilt_recursion(long depth, long (*callback)(long), long argument) {
    volatile char frame[300];
    frame[0] = 1;
    if (depth == 0)
        return callback(argument);
    return prebuilt_recursion(depth - 1, callback, argument) + frame[0];
}

const struct prebuilt_table prebuilt_table = {prebuilt_recursion};
