// The way from a handler's entry to checked code. guard.rs says why it cannot be a plain call.
//
//            the interrupted stack                  the guard's stack
//          | the CPU's frame      |               | Nest: the context that   |
//          | what the entry saved |               |   was interrupted        |
//          | return to the entry  |               | header                   |
//   rbp -> | saved rbp            |               | return to the guard      |
//          | flags                |        rsp -> | the function's frames    |
//
// The link counts all on the left into the reserve. The function gets the argument registers and
// the interrupt flag as they came, and the entry gets rax, rdx and that flag as the function left them.

// stacklet_guard(argument, function) -> function(argument). The link's own calls have a third
// argument, an exception's error code, which becomes the function's second.
stacklet_function stacklet_guard
    .globl __stacklet_guard_handler
__stacklet_guard_handler:
    mov r11, rsi
    mov rsi, rdx
    jmp __stacklet_guard
stacklet_end stacklet_guard

// Jumped to in place of the function in r11.
stacklet_function __stacklet_guard
    stacklet_frame
    mov r10, r11
    cld
    cmp qword ptr fs:[{next_fixed}], 0
    je .Lguard_before_start

    enter_fixed_stack
    .irp register, rax, rcx, rdx, rsi, rdi, r8, r9, r10
        push \register
    .endr
    mov rdi, r11
    call {enter}
    mov r11, rax
    .irp register, r10, r9, r8, rdi, rsi, rdx, rcx, rax
        pop \register
    .endr
    test r11, r11
    jz .Lguard_in_place

    // `enter` has put the new stack's context in place of the one that was left.
    each_word pop_word 0
    stacklet_switch 0
    mov rsp, r11
    sub qword ptr fs:[{next_fixed}], {fixed_size}
    push qword ptr [rbp - 8]
    popfq
    call r10

    mov rsp, rbp
    enter_fixed_stack
    push rax
    push rdx
    mov rdi, r11
    call {leave}
    pop rdx
    pop rax
    return_from_fixed_stack

.Lguard_in_place:
    call r10
    return_from_fixed_stack

.Lguard_before_start:
    // The limit is still 0.
    mov r11, rbp
    and r11, -16
    stacklet_switch 0
    mov rsp, r11
    call r10
    stacklet_leave
    ret
stacklet_end __stacklet_guard
