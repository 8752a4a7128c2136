/* The distribution's libz.a, with callbacks into checked code. */
#include "sweep.h"

#include <stdlib.h>
#include <zlib.h>

static void *allocate(void *calls, unsigned count, unsigned size) {
    ++*(int *)calls;
    descend(10, NULL);
    return calloc(count, size);
}

static void release(void *calls, void *block) {
    --*(int *)calls;
    free(block);
}

static void round_trip(size_t bytes) {
    unsigned char *text = malloc(bytes), *packed = malloc(bytes), *unpacked = malloc(bytes);
    for (size_t at = 0; at < bytes; at++)
        text[at] = "split stacks "[at * at / 500 % 13];

    int calls = 0;
    z_stream stream = {.zalloc = allocate, .zfree = release, .opaque = &calls};
    CHECK(deflateInit2(&stream, 9, Z_DEFLATED, 9, 1, Z_DEFAULT_STRATEGY) == Z_OK && calls > 0);
    stream.next_in = text, stream.next_out = packed;
    stream.avail_in = stream.avail_out = bytes;
    CHECK(HIDE(&deflate)(&stream, Z_FINISH) == Z_STREAM_END);
    CHECK(deflateEnd(&stream) == Z_OK && calls == 0);

    uLongf size = bytes;
    CHECK(uncompress(unpacked, &size, packed, stream.total_out) == Z_OK);
    CHECK(size == bytes && memcmp(text, unpacked, bytes) == 0);
    CHECK(crc32(0, (const unsigned char *)"123456789", 9) == 0xCBF43926);
    free(text), free(packed), free(unpacked);
}

CASE_UP_TO(zlib_at_every_distance, 1024) { round_trip(200); }

LONG_CASE(zlib_on_a_long_text) { round_trip(50000); }
