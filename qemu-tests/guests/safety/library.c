/* Compiled without checks, as a prebuilt library is. */
#include <alloca.h>

long recurse(long depth) {
    volatile char frame[100];
    frame[0] = 1;
    return depth ? recurse(depth - 1) + frame[0] : 0;
}

/* Each frame is far wider than a guard page, and touches only its lowest byte. */
long stride(long depth) {
    volatile char frame[3 << 20];
    frame[0] = 1;
    return depth ? stride(depth - 1) + frame[0] : 0;
}

/* Calls `then` with an alloca of which only the lowest byte has been touched. */
long with_alloca(long bytes, long (*then)(char *)) {
    volatile char *block = alloca(bytes);
    block[0] = 1;
    return then((char *)block) + block[0];
}

long call_back(long (*callback)(long), long depth, int frames) {
    volatile char frame[40];
    frame[0] = 0;
    return (frames ? call_back(callback, depth, frames - 1) : callback(depth)) + frame[0];
}
