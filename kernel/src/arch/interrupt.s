// Interrupts and faults. Every gate has an IST stack, so nothing is ever pushed on a thread's stack
// and it does not matter how little is left there. That IST stack is one `Frame` (frame.rs):
//
//   IST pointer -> +-------------------------+
//                  | ss rsp rflags cs rip    |  by the CPU
//                  | error code, vector      |  by the CPU or the stub
//                  | r15 ... rax             |
//                  | x87, SSE and AVX state  |
//           rsp -> +-------------------------+

// Completes the frame, points rdi at it, and gives compiled code the state that it expects.
.macro save_frame
    .irp register, r15, r14, r13, r12, r11, r10, r9, r8, rbp, rdi, rsi, rbx, rcx, rdx, rax
        push \register
    .endr
    sub rsp, {frame_registers}
    mov eax, -1
    mov edx, -1
    xsave64 [rsp]
    fninit
    ldmxcsr [rip + .Ldefault_mxcsr]
    cld
    xor ebp, ebp
    mov rdi, rsp
.endm

// What is left of the frame when a stub starts.
.set .Lstub_room, {frame_bytes} - 5 * 8

.macro interrupt_stub name, vector
stacklet_function \name
    .cfi_undefined rip
    stacklet_entry .Lstub_room
    push 0
    push \vector
    save_frame
    mov byte ptr gs:[{cpu_interrupted}], 1
    enter_context {cpu_handler}
    call {on_interrupt}
    ud2
stacklet_end \name
.endm

interrupt_stub __stacklet_timer_interrupt, {timer_vector}
interrupt_stub __stacklet_wake_interrupt, {wake_vector}

// Resumes the thread whose registers are in this CPU's frame. Its %fs base is already in place.
stacklet_function __stacklet_interrupt_return
    .cfi_undefined rip
    stacklet_resume
    mov rsp, gs:[0]
    add rsp, {cpu_frame}
    mov byte ptr gs:[{cpu_interrupted}], 0
    mov eax, -1
    mov edx, -1
    xrstor64 [rsp]
    add rsp, {frame_registers}
    .irp register, rax, rdx, rcx, rbx, rsi, rdi, rbp, r8, r9, r10, r11, r12, r13, r14, r15
        pop \register
    .endr
    add rsp, 16
    iretq
stacklet_end __stacklet_interrupt_return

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
    save_frame
    rdfsbase rsi
    enter_context {cpu_fault}
    call {on_fault}
    ud2
stacklet_end __stacklet_fault

.pushsection .rodata.stacklet.mxcsr, "a", @progbits
    .p2align 2
.Ldefault_mxcsr:
    .long {default_mxcsr}
.popsection
