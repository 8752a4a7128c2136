/* The ways into the kernel, and from one thread to another. No gate has an IST stack, so a trap in the
 * kernel stays on the stack that it finds. The link sends both calls of C through a guard. */

/* In struct cpu. */
#define KERNEL_SP %gs:0
#define USER_SP %gs:8

    .section .rodata
    .balign 8
    .globl vectors
vectors:

    .text
trap_stubs:
    .set vector, 0
    .rept 48
1:      .if vector != 8 && (vector < 10 || vector > 14) && vector != 17
            push $0 /* in place of an error code */
        .endif
        push $vector
        jmp any_trap
        .pushsection .rodata
            .quad 1b
        .popsection
        .set vector, vector + 1
    .endr

.macro swapgs_if_user cs
    testb $3, \cs(%rsp)
    jz 1f
    swapgs
1:
.endm

any_trap:
    swapgs_if_user 24
    .irp register, rax, rcx, rdx, rsi, rdi, r8, r9, r10, r11
        push %\register
    .endr
    cld
    lea 72(%rsp), %rdi
    call trap
    .irp register, r11, r10, r9, r8, rdi, rsi, rdx, rcx, rax
        pop %\register
    .endr
    add $16, %rsp
    swapgs_if_user 8
    iretq

/* A system call keeps what a C call keeps. */
    .globl system_call_entry
system_call_entry:
    swapgs
    mov %rsp, USER_SP
    mov KERNEL_SP, %rsp
    push USER_SP
    push %r11
    push %rcx
    push %rcx
    sti
    call system_call
    cli
    pop %rcx
    pop %rcx
    pop %r11
    pop %rsp
    swapgs
    sysretq

/* enter_user(pc, sp) */
    .globl enter_user
enter_user:
    cli
    mov %rdi, %rcx
    mov %rsi, %rsp
    mov $0x202, %r11d
    swapgs
    sysretq

/* switch_stacks(&old_sp, new_sp) */
    .globl switch_stacks
switch_stacks:
    .irp register, rbx, rbp, r12, r13, r14, r15
        push %\register
    .endr
    mov %rsp, (%rdi)
    mov %rsi, %rsp
    .irp register, r15, r14, r13, r12, rbp, rbx
        pop %\register
    .endr
    ret

/* A new thread is switched to here, with its function in rbx. */
    .globl thread_entry
thread_entry:
    sti
    call *%rbx
    call thread_exit
    ud2
