/* Ways for the main thread to end that must not pass unnoticed. The argument names one. */
#include <alloca.h>
#include <string.h>

static void *(*volatile set)(void *, int, size_t) = memset;

static void smash(void) {
    char local[32];
    set(local, 'x', 48);
}

static void run_code_on_the_stack(void) {
    unsigned char code[1];
    set(code, 0xC3 /* ret */, 1);
    ((void (*)(void))code)();
}

static void ask_for_everything(void) {
    volatile size_t bytes = -1;
    set(alloca(bytes), 0, 0);
}

int main(int count, char **arguments) {
    void (*volatile way)(void) = count < 2                             ? ask_for_everything
                                 : strcmp(arguments[1], "smash") == 0 ? smash
                                                                      : run_code_on_the_stack;
    way();
    return 0;
}
