/* The smallest C program. */
#include <stdio.h>

int main(void) {
    puts("Hello from C");
}
