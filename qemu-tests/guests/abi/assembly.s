# What C cannot say: every register at once, and functions written by hand.

.macro function name
    .section .text.\name, "ax", @progbits
    .globl \name
    .type \name, @function
\name:
.endm

.macro end name
    .size \name, . - \name
.endm

# Swaps all registers but rsp, rbp, r10 and r11 with the image at r11.
.macro swap_registers
    .set offset, 0
    .irp register, rax, rbx, rcx, rdx, rsi, rdi, r8, r9, r12, r13, r14, r15
        mov offset(%r11), %r10
        mov %\register, offset(%r11)
        mov %r10, %\register
        .set offset, offset + 8
    .endr
    .irp number, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15
        vmovdqu %ymm\number, scratch(%rip)
        vmovdqu offset(%r11), %ymm\number
        .irp word, 0, 8, 16, 24
            mov scratch + \word(%rip), %r10
            mov %r10, offset + \word(%r11)
        .endr
        .set offset, offset + 32
    .endr
.endm

.lcomm scratch, 32
.lcomm callee_image, 8
.lcomm callee_return, 8

# exchange_registers(caller, callee): the two images change places, by way of a checked call.
function exchange_registers
    push %rdi
    mov %rsi, callee_image(%rip)
    mov %rdi, %r11
    swap_registers
    call swap_behind_check
    pop %r11
    swap_registers
    vzeroupper
    mov callee_return(%rip), %rdi
    jmp note_split_of_assembly
end exchange_registers

function swap_behind_check
    lea -512(%rsp), %r11
    cmp %fs:0x70, %r11
    ja 1f
    mov $512, %r10d
    mov $0, %r11d
    call __morestack
    ret
1:  mov (%rsp), %r11
    mov %r11, callee_return(%rip)
    mov callee_image(%rip), %r11
    swap_registers
    ret
end swap_behind_check

# sum_in_assembly(a, ..., h): unchecked, with a frame of 2,000 bytes and two stack arguments.
function sum_in_assembly
    sub $2008, %rsp
    .irp register, rsi, rdx, rcx, r8, r9
        add %\register, %rdi
    .endr
    add 2016(%rsp), %rdi
    add 2024(%rsp), %rdi
    mov %rdi, (%rsp)
    mov 2008(%rsp), %rdi
    call note_split_of_assembly
    mov (%rsp), %rax
    add $2008, %rsp
    ret
end sum_in_assembly

# push_in_assembly(n): pushes n to 1 and adds them up, so its stack has no bound.
function push_in_assembly
    push %rbp
    mov %rsp, %rbp
1:  push %rdi
    dec %rdi
    jnz 1b
    xor %eax, %eax
2:  pop %rdi
    add %rdi, %rax
    cmp %rsp, %rbp
    jne 2b
    leave
    ret
end push_in_assembly

.section .note.GNU-stack, "", @progbits
