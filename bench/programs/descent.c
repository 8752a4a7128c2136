/* descent FRAMES: the time and peak memory of a thread's first deep recursion. */
#include "bench.h"
#include <pthread.h>

/* A frame of 32 bytes, as in the Rust version. */
static NOINLINE long descend(long depth) {
    volatile long local = depth;
    return depth == 0 ? 0 : descend(depth - 1) + local;
}

static void *run(void *frames) {
    uint64_t start = now();
    KEEP(descend((long)frames));
    report("nanoseconds", now() - start);
    return NULL;
}

int main(int argc, char **argv) {
    long frames = atol(argv[argc - 1]);
    pthread_t thread;
    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
#ifdef PRESIZED
    pthread_attr_setstacksize(&attributes, 64 * frames);
#else
    pthread_attr_setstacksize(&attributes, 64 << 10);
#endif
    if (pthread_create(&thread, &attributes, run, (void *)frames) || pthread_join(thread, NULL))
        abort();
    report("bytes", status("VmHWM:"));
}
