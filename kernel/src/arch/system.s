// Moving between a thread and the CPU's system stack. Changing the %fs base changes the limit too,
// so the Rust on either side is checked against the stack that it is really on.

// Moves to the top of one of this CPU's contexts. Clobbers rax.
.macro enter_context context
    mov rax, gs:[\context + {context_task}]
    wrfsbase rax
    stacklet_switch 0
    mov rsp, gs:[\context + {context_top}]
.endm

// __stacklet_system_call(data, f) calls f(data) on the system stack, with interrupts off.
stacklet_function __stacklet_system_call
    stacklet_frame
    pushfq
    cli
    mov rdx, fs:[0]
    cmp rdx, gs:[{cpu_system} + {context_task}]
    je .Lalready_on_system_stack
    enter_context {cpu_system}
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
    stacklet_leave
    jmp rsi
stacklet_end __stacklet_system_call

// __stacklet_switch(data, f) suspends the running thread, calls f(data, thread) on the system
// stack, and runs the thread that f returns. A call keeps no vector registers, so a thread that
// blocks leaves only a `Suspended` (frame.rs) in its reserve:
//
//               | return address      |
//               | rbp rbx r12 ... r15 |
//   saved_sp -> | mxcsr, x87 control  |
stacklet_function __stacklet_switch
    .irp register, rbp, rbx, r12, r13, r14, r15
        push \register
        .cfi_adjust_cfa_offset 8
        .cfi_rel_offset \register, 0
    .endr
    push rax
    .cfi_adjust_cfa_offset 8
    stmxcsr [rsp]
    fnstcw [rsp + 4]
    cli
    mov rdx, rsi
    mov rsi, fs:[0]
    mov [rsi + {task_saved_sp}], rsp
    enter_context {cpu_system}
    .cfi_undefined rip
    call rdx
    mov rdi, rax
    jmp __stacklet_run
stacklet_end __stacklet_switch

// __stacklet_run(thread) leaves the system stack, on which nothing stays, and resumes the thread.
// A saved_sp of 0 means that its registers are in this CPU's frame. A null thread means idle.
stacklet_function __stacklet_run
    .cfi_undefined rip
    stacklet_resume
    test rdi, rdi
    jz .Lidle
    wrfsbase rdi
    mov rax, [rdi + {task_saved_sp}]
    test rax, rax
    jz __stacklet_interrupt_return
    mov rsp, rax
    ldmxcsr [rsp]
    fldcw [rsp + 4]
    .irp register, rax, r15, r14, r13, r12, rbx, rbp
        pop \register
    .endr
    .cfi_offset rip, -8
    sti
    ret
.Lidle:
    .cfi_undefined rip
    // An interrupt never returns to here: it asks the scheduler afresh.
    sti
    hlt
    jmp .Lidle
stacklet_end __stacklet_run

// __stacklet_enter_handler(f, data) abandons the system stack and calls f(data) as the handler.
stacklet_function __stacklet_enter_handler
    .cfi_undefined rip
    enter_context {cpu_handler}
    xchg rdi, rsi
    call rsi
    ud2
stacklet_end __stacklet_enter_handler

// A new thread's first `Suspended` returns to here, with the thread's function in rbx.
stacklet_function __stacklet_thread_start
    .cfi_undefined rip
    stacklet_switch 0
    and rsp, -16
    call rbx
    ud2
stacklet_end __stacklet_thread_start
