/* Stack walks, LLVM stack maps and patch points for C. See docs/stack-maps.md.
 *
 * The link step turns the calls that the three macros make into llvm.experimental.stackmap and
 * llvm.experimental.patchpoint, so a file that uses them needs `--cc clang`. IDs and sizes are
 * constants. Arguments and live values are integers, pointers or doubles.
 */
#ifndef STACKLET_STACKMAP_H
#define STACKLET_STACKMAP_H

#include <stddef.h>
#include <stdint.h>

/* STACKLET_STACKMAP(id, shadow, live...)
 * Records where the live values are. The next `shadow` bytes of code may be overwritten. */
#define STACKLET_STACKMAP(...) __stacklet_stackmap(__VA_ARGS__)

/* uint64_t STACKLET_PATCHPOINT(id, bytes, target, count, arguments..., live...)
 * Reserves `bytes` of code that call `target` with `count` arguments. That takes 13 bytes. With a
 * null target they are no-ops, and the result has no meaning until they are patched. */
#define STACKLET_PATCHPOINT(id, bytes, target, ...) \
    __stacklet_patchpoint(id, bytes, (const void *)(target), __VA_ARGS__)

/* uint64_t STACKLET_PATCHPOINT_ANYREG(id, bytes, count, arguments..., live...)
 * Reserves `bytes` of no-ops under anyregcc: the compiler picks registers for the arguments and
 * the result, and expects all others but r11 to be kept. */
#define STACKLET_PATCHPOINT_ANYREG(id, bytes, ...) \
    __stacklet_patchpoint_anyreg(id, bytes, (const void *)0, __VA_ARGS__)

/* What the functions below return when they fail. */
enum { STACKLET_DOES_NOT_FIT = -1, STACKLET_REFUSED = -2 };

/* The live values of one frame. They are valid until the function that was given them returns. */
struct stacklet_values;

/* Only the kernel makes these, so later versions may add fields at the end. */
struct stacklet_frame {
    uintptr_t pc;
    uintptr_t sp;
    /* Whether a boundary between segments lies between this frame and its callee. */
    int is_after_boundary;
    /* Null if the frame is at no stack map or patch point. */
    const struct stacklet_values *values;
};

/* Prints the caller's backtrace to standard error. */
void stacklet_print_backtrace(void);

/* Visits the frames of `thread`, newest first, and one with several records once for each. Returns
 * 0 if it saw them all. `thread` is 0 for the caller, or a pthread_t that has not been joined: then
 * all threads are stopped meanwhile, and `visit` must not block. */
int stacklet_walk(uintptr_t thread, void (*visit)(const struct stacklet_frame *, void *data),
                  void *data);

uint64_t stacklet_values_id(const struct stacklet_values *);
size_t stacklet_values_count(const struct stacklet_values *);

/* These return 0, or STACKLET_REFUSED for a value that is not there or cannot be changed. */
int stacklet_values_read(const struct stacklet_values *, size_t index, uint64_t *value);
int stacklet_values_write(const struct stacklet_values *, size_t index, uint64_t value);

/* These patch every point with the id, and return how many there are. */

/* Makes a patch point call `target`. That takes 5 bytes. */
int stacklet_patch_call(uint64_t id, void (*target)(void));
/* Puts machine code in a patch point or a shadow, padded with no-ops. */
int stacklet_patch_code(uint64_t id, const void *code, size_t bytes);
/* Makes a function that reaches the stack map return what `fallback` does. That takes 5 bytes. */
int stacklet_invalidate(uint64_t id, uint64_t (*fallback)(const struct stacklet_values *));

#ifdef __clang__
/* Merging two of these calls would make their ids variable. */
#define STACKLET_MARKER_ __attribute__((nomerge, nothrow))
#else
#define STACKLET_MARKER_ __attribute__((error("only LLVM has stack maps; build with --cc clang")))
#endif
STACKLET_MARKER_ void __stacklet_stackmap(uint64_t, uint32_t, ...);
STACKLET_MARKER_ uint64_t __stacklet_patchpoint(uint64_t, uint32_t, const void *, uint32_t, ...);
STACKLET_MARKER_ uint64_t __stacklet_patchpoint_anyreg(uint64_t, uint32_t, const void *, uint32_t, ...);
#undef STACKLET_MARKER_

#endif
