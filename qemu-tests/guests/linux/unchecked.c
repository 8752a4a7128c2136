/* Built by plain gcc, as a library that knows nothing of split stacks. */
#include <alloca.h>
#include <string.h>

int use_stack(size_t bytes, void (*callback)(void)) {
    char *used = memset(alloca(bytes), 0x5A, bytes);
    __asm__ volatile("" : : "r"(used) : "memory");
    callback();
    return used[0] == 0x5A && memcmp(used, used + 1, bytes - 1) == 0;
}
