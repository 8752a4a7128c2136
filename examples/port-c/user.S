/* The program that runs in ring 3. The kernel copies it to USER_MEMORY.
 *
 * Its %fs is its own. Where a compiler's check would look for the limit it keeps a value that fails
 * every check, and afterwards it makes sure that the kernel has left that alone. */
#include "calls.h"

#define THREAD_DATA (USER_MEMORY + 0x1000)

    .section .rodata
    .globl user_program, user_program_end
user_program:
    mov $CALL_SET_FS, %edi
    mov $THREAD_DATA, %esi
    syscall
    movq $-1, %fs:0x70

    /* Long enough for the timer to come in ring 3 too. */
1:  mov $CALL_USER_TICKS, %edi
    syscall
    mov $100000, %ecx
2:  loop 2b
    test %rax, %rax
    jz 1b

    mov $CALL_DESCEND, %edi
    mov $20000, %esi
    syscall

    mov %rax, %rsi
    cmpq $-1, %fs:0x70
    je 3f
    ud2
3:  mov $CALL_REPORT, %edi
    syscall

    /* The kernel must survive this one. */
    mov $CALL_DESCEND, %edi
    mov $-1, %rsi
    syscall
    ud2
user_program_end:
