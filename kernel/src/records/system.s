// The move from a thread to the CPU's system stack, and back.

// __stacklet_system_call(data, f) calls f(data) on the system stack, with interrupts off.
//
//            the thread's segment                 the system stack
//           | caller's frame    |          top -> +-------------------+
//           | return address    |                 | the thread's TCB  |
//    rbp -> | saved rbp         |                 | padding           |
//           | rflags            |                 | return address    |
//                                                 | f's frame         |
//
//   in:       rdi = data, rsi = f
//   keeps:    what a C call keeps, the interrupt flag and the %fs base
//   f sees:   %fs base = the system task, rbp = the way back
//
// The three words on the left lie in the reserve, so entering the kernel never needs a split.
stacklet_function __stacklet_system_call
    stacklet_frame
    pushfq
    cli
    mov rdx, fs:[0]
    cmp rdx, gs:[{cpu_system} + {own_task}]
    je .Lalready_on_system_stack
    enter_cpu_task {cpu_system}
    push rdx
    push rdx
    call rsi
    pop rdx
    wrfsbase rdx
    lea rsp, [rbp - 8]
    popfq
    .cfi_remember_state
    stacklet_leave
    ret
    .cfi_restore_state
.Lalready_on_system_stack:
    // Starting again at the top would overwrite the frames of the outer call.
    stacklet_leave
    jmp rsi
stacklet_end __stacklet_system_call

// __stacklet_enter_handler(f, data) abandons the system stack and calls f(data) as the handler task.
stacklet_function __stacklet_enter_handler
    .cfi_undefined rip
    enter_cpu_task {cpu_handler}
    xchg rdi, rsi
    call rsi
    ud2
stacklet_end __stacklet_enter_handler
