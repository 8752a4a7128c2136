// The first check reads the TCB, so there must be one before any compiled code runs.

// The link fills these in: the MSR that holds the TCB's base, and the TCB's offset from that base.
.pushsection .data.stacklet.port, "aw", @progbits
    .p2align 4
    .globl __stacklet_tcb_place, __stacklet_stress
__stacklet_tcb_place:
    .quad 0, 0
__stacklet_stress:
    .quad 0, 0

// All CPUs can share this TCB, since with a limit of 0 nothing ever writes to it. It is not in .bss,
// which a kernel may yet have to clear.
.Lshared_tcb:
    .zero {is_shared}
    .quad 1
    .zero {tcb_bytes} - {is_shared} - 8
.popsection

// Makes the TCB at rax this CPU's. Clobbers rax, rcx and rdx.
.macro use_tcb
    mov rcx, [rip + __stacklet_tcb_place]
    sub rax, [rip + __stacklet_tcb_place + 8]
    mov rdx, rax
    shr rdx, 32
    wrmsr
.endm

.macro use_shared_tcb
    push rax
    push rcx
    push rdx
    lea rax, [rip + .Lshared_tcb]
    use_tcb
    pop rdx
    pop rcx
    pop rax
.endm

stacklet_function stacklet_boot
    .cfi_undefined rip
    use_shared_tcb
    ret
stacklet_end stacklet_boot

// If the kernel's entry has a check, the link makes this the entry, and points the jump at that one.
stacklet_function __stacklet_entry
    .cfi_undefined rip
    use_shared_tcb
    .byte 0xe9
    .long 0
    ud2
stacklet_end __stacklet_entry

// __stacklet_port_start(cpu, first, tcb): fills in the port's words. A kernel that has put a TCB of
// its own in place keeps that one, and any other gets `tcb`.
stacklet_function __stacklet_port_start
    cmp qword ptr fs:[{is_shared}], 0
    je .Lhas_own_tcb
    mov rax, rdx
    use_tcb
.Lhas_own_tcb:
    mov fs:[{cpu}], rdi
    mov fs:[{thread}], rdi
    // An interrupt takes this for the sign that the CPU is ready.
    mov fs:[{next_fixed}], rsi
    ret
stacklet_end __stacklet_port_start
