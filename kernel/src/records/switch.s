// The context switch. It has two halves, and the scheduler runs between them on the system stack:
//
//     thread A --__stacklet_switch--> scheduler --__stacklet_run--> thread B
//
// Going straight from A's stack to B's would run the scheduler on A's stack. It could then need a
// split while it held a lock, and no other CPU could take A until it had finished.
//
// Neither half touches the limit. It is in the TCB, so loading the %fs base brings it along.

// __stacklet_switch(data, f) suspends the running thread, calls f(data, thread) on the system
// stack, and runs the thread that f returns.
//
//                 the thread's segment              the system stack
//                | caller's frame      |     top -> +-------------------+
//                | return address      |            | return address    |
//                | rbp rbx r12 ... r15 |            | f's frame         |
//    saved_sp -> | mxcsr, x87 control  |
//
//   in:       rdi = data, rsi = f; interrupts are on
//   keeps:    what a C call keeps, which is the `Suspended` (machine/registers.rs) on the left
//   f sees:   interrupts off, %fs base = the system task
//
// The `Suspended` lies in the reserve, so blocking never needs a split.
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
    enter_cpu_task {cpu_system}
    .cfi_undefined rip
    call rdx
    mov rdi, rax
    jmp __stacklet_run
stacklet_end __stacklet_switch

// The same, for a wait that may be long. The link hoists no check into a function that can get here,
// since the thread would hold the extra room all that time.
stacklet_function __stacklet_park
    jmp __stacklet_switch
stacklet_end __stacklet_park

// __stacklet_run(thread) leaves the system stack, on which nothing stays, and resumes the thread.
//
//   in:       rdi = the thread, or 0 to idle; interrupts are off
//   loads:    the %fs base, and the thread's `Suspended`. A saved_sp of 0 means that an interrupt
//             stopped the thread, and that all its registers are in this CPU's `Interrupted`.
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

// Undoes the entry of an interrupt (traps/interrupt.s). The thread's %fs base is already in place.
stacklet_function __stacklet_interrupt_return
    .cfi_undefined rip
    stacklet_resume
    mov rsp, gs:[0]
    add rsp, {cpu_registers}
    mov byte ptr gs:[{cpu_interrupted}], 0
    .globl __stacklet_restore_registers
__stacklet_restore_registers:
    mov eax, -1
    mov edx, -1
    xrstor64 [rsp]
    add rsp, {general_registers}
    .irp register, rax, rdx, rcx, rbx, rsi, rdi, rbp, r8, r9, r10, r11, r12, r13, r14, r15
        pop \register
    .endr
    add rsp, 16
    iretq
stacklet_end __stacklet_interrupt_return

// A new thread's first `Suspended` returns to here, with the thread's function in rbx.
stacklet_function __stacklet_thread_start
    .cfi_undefined rip
    stacklet_switch 0
    and rsp, -16
    call rbx
    ud2
stacklet_end __stacklet_thread_start
