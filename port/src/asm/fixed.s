// The move to one of the CPU's fixed stacks, where there is room to allocate.
//
//            the stack that is left                 the fixed stack
//          | return address       |        top -> |                          |
//   rbp -> | saved rbp            |               | (aligns the stack)       |
//          | flags                |   r11, rsp -> | the context that is left |
//
// The context is exchanged too. With only a new limit, code that outgrew the fixed stack would split
// onto the thread's spare. With the fixed stack's own context, that is an overflow.
//
// A fault or an NMI can arrive at any point here, and do all this again. So a stack is claimed before
// rsp moves to it, and given up only after rsp has left. A context that is half exchanged does no
// harm, as the handler puts back whatever it found.

// Follows stacklet_frame. Clobbers only r11.
.macro enter_fixed_stack
    pushfq
    cli
    mov r11, fs:[{next_fixed}]
    cmp qword ptr [r11 + {fixed_top}], 0
    jne .Lclaim\@
    // Faults have nested until no stack is left to report one on.
.Lstuck\@:
    hlt
    jmp .Lstuck\@
.Lclaim\@:
    add qword ptr fs:[{next_fixed}], {fixed_size}
    stacklet_switch {fixed_room}
    mov rsp, [r11 + {fixed_top}]
    push r11
    each_word push_word 0
    each_word load_word r11
    mov r11, rsp
.endm

// Undoes it, with rsp as that left it, and returns.
.macro return_from_fixed_stack
    each_word pop_word 0
    lea rsp, [rbp - 8]
    sub qword ptr fs:[{next_fixed}], {fixed_size}
    popfq
    .cfi_remember_state
    stacklet_leave
    ret
    .cfi_restore_state
.endm

// Platform::on_system_stack. A Stack is the start of its context, so r11 is as the service wants it.
stacklet_function __stacklet_port_service
    stacklet_frame
    enter_fixed_stack
    call __stacklet_service
    return_from_fixed_stack
stacklet_end __stacklet_port_service

// stacklet_on_system_stack(argument, function) -> function(argument).
stacklet_function stacklet_on_system_stack
    // Before the CPU has started, and on a fixed stack, nothing grows anyway.
    mov r11, fs:[{next_fixed}]
    test r11, r11
    jz .Lcall_in_place
    cmp byte ptr [r11 + {fixed_is_first}], 0
    jne .Lcall_on_system_stack
.Lcall_in_place:
    jmp rsi
.Lcall_on_system_stack:
    stacklet_frame
    enter_fixed_stack
    call rsi
    return_from_fixed_stack
stacklet_end stacklet_on_system_stack

// __stacklet_port_restart(argument, function, context, top): leaves the system stack for good, and
// calls function(argument) at the top of the context's stack.
stacklet_function __stacklet_port_restart
    .cfi_undefined rip
    each_word load_word_by_r11 rdx
    stacklet_switch 0
    mov rsp, rcx
    sub qword ptr fs:[{next_fixed}], {fixed_size}
    xor ebp, ebp
    call rsi
    ud2
stacklet_end __stacklet_port_restart
