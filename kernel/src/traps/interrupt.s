// The entry of interrupts and faults.
//
// An interrupt can come when a thread has only a few bytes left on its segment, and even between
// two segments. So every gate names an IST stack, and nothing is ever pushed on the thread's. That
// IST stack is exactly one `Interrupted` (machine/registers.rs), after which the stub moves on:
//
//                      the IST stack                       the handler's or the fault stack
//   IST pointer -> +-------------------------+        top -> +---------------------+
//                  | ss rsp rflags cs rip    |  by the CPU   | return address      |
//                  | error code, vector      |  CPU or stub  | on_interrupt's or   |
//                  | r15 ... rax             |  by the stub  | on_fault's frame    |
//                  | x87, SSE and AVX state  |
//           rdi -> +-------------------------+
//
//   in:         any state at all
//   saves:      every register; the thread's limit stays in its TCB
//   Rust sees:  rdi = the registers, interrupts off, default floating-point modes, the direction
//               flag clear, and %fs base = the handler task or the fault task
//
// After an interrupt, the scheduler resumes some thread by `__stacklet_run`. Only a page fault that
// has been served returns to its stub.

// Completes the `Interrupted`, points rdi at it, and gives compiled code the state that it expects.
.macro save_registers
    .irp register, r15, r14, r13, r12, r11, r10, r9, r8, rbp, rdi, rsi, rbx, rcx, rdx, rax
        push \register
    .endr
    sub rsp, {general_registers}
    mov eax, -1
    mov edx, -1
    xsave64 [rsp]
    fninit
    ldmxcsr [rip + .Ldefault_mxcsr]
    cld
    xor ebp, ebp
    mov rdi, rsp
.endm

// What is left of the IST stack when a stub starts.
.set .Lstub_room, {interrupted_bytes} - 5 * 8

.macro interrupt_stub name, vector
stacklet_function \name
    .cfi_undefined rip
    stacklet_entry .Lstub_room
    push 0
    push \vector
    save_registers
    mov byte ptr gs:[{cpu_interrupted}], 1
    enter_cpu_task {cpu_handler}
    call {on_interrupt}
    ud2
stacklet_end \name
.endm

interrupt_stub __stacklet_timer_interrupt, {timer_vector}
interrupt_stub __stacklet_wake_interrupt, {wake_vector}

stacklet_function __stacklet_spurious_interrupt
    .cfi_undefined rip
    stacklet_entry .Lstub_room
    stacklet_resume
    iretq
stacklet_end __stacklet_spurious_interrupt

// The vectors for which the CPU pushes an error code.
.set .Lhas_error_code, (1 << 8) | (0x1f << 10) | (1 << 17) | (1 << 21) | (3 << 29)

// One stub for each of the 32 fault vectors, at equal distances.
stacklet_function __stacklet_fault_stubs
    .cfi_undefined rip
    .rept 32
        .balign {fault_stub_bytes}
        .if (.Lhas_error_code >> \+) & 1
            stacklet_entry (.Lstub_room - 8)
        .else
            stacklet_entry .Lstub_room
            push 0
        .endif
        push \+
        jmp __stacklet_fault
    .endr
stacklet_end __stacklet_fault_stubs

stacklet_function __stacklet_fault
    .cfi_undefined rip
    save_registers
    rdfsbase rsi
    mov rbx, rdi
    mov r12, rsi
    enter_cpu_task {cpu_fault}
    call {on_fault}
    stacklet_resume
    wrfsbase r12
    mov rsp, rbx
    jmp __stacklet_restore_registers
stacklet_end __stacklet_fault

.pushsection .rodata.stacklet.mxcsr, "a", @progbits
    .p2align 2
.Ldefault_mxcsr:
    .long {default_mxcsr}
.popsection
