// Whether to save vector registers with XSAVE or with FXSAVE. XSAVE faults on a CPU that lacks it,
// such as QEMU's default, and in a kernel that has not enabled it. FXSAVE would lose the upper
// halves of AVX registers, but without XSAVE those cannot be used.

// 1 or -1, or 0 until the first request. CPUID traps in a virtual machine, and would cost every
// request a microsecond. So a kernel that enables XSAVE must do so before any thread grows.
.pushsection .bss.__stacklet_has_xsave, "aw", @nobits
    .globl __stacklet_has_xsave
    .hidden __stacklet_has_xsave
__stacklet_has_xsave:
    .zero 1
.popsection

.set .Lcpuid_osxsave, 27

// Sets __stacklet_has_xsave. Clobbers rax, rcx and rdx.
stacklet_function __stacklet_ask_for_xsave
    push rbx
    .cfi_adjust_cfa_offset 8
    .cfi_rel_offset rbx, 0
    mov eax, 1
    cpuid
    mov al, -1
    bt ecx, .Lcpuid_osxsave
    jnc .Lanswered
    mov al, 1
.Lanswered:
    mov [rip + __stacklet_has_xsave], al
    pop rbx
    .cfi_adjust_cfa_offset -8
    .cfi_restore rbx
    ret
stacklet_end __stacklet_ask_for_xsave
