//! The assembler macros that the runtime shares with the system around it.

/// Assembler macros for code that switches stacks, as a template string for `global_asm!`.
///
/// - `stacklet_function NAME` and `stacklet_end NAME` enclose a global function that the link step
///   proves but never rewrites. Inside, `stacklet_frame` and `stacklet_leave` push and pop an
///   `rbp` frame, with its unwind information.
/// - `stacklet_switch BYTES`: the next instruction puts `rsp` on a stack where unchecked code may
///   use `BYTES`. 0 stands for a stack pointer above the limit in force.
/// - `stacklet_entry BYTES`: the hardware or a loader enters here, with `BYTES` of stack.
/// - `stacklet_resume`: the code from here on resumes another thread or coroutine.
/// - `stacklet_save_vectors MASK, BYTES` lowers `rsp` by `BYTES`, aligns it to 64, and saves there
///   the vector registers that XSAVE's `MASK` names. `stacklet_restore_vectors MASK` loads them
///   from `rsp`. Both clobber `rax`, `rcx` and `rdx`, belong inside an `rbp` frame, and are only for
///   a target with SSE. Where XSAVE is not enabled they use FXSAVE, which has the same layout.
#[macro_export]
macro_rules! asm_macros {
    () => {
        r#"
        .ifndef .Lstacklet_macros
        .set .Lstacklet_macros, 1
        .macro stacklet_function name
            .pushsection .text.stacklet.\name, "ax", @progbits
            .p2align 4
            .globl \name
            .type \name, @function
            \name:
            .cfi_startproc
        .endm
        .macro stacklet_end name
            .cfi_endproc
            .size \name, . - \name
            .popsection
        .endm
        .macro stacklet_frame
            push rbp
            .cfi_def_cfa_offset 16
            .cfi_offset rbp, -16
            mov rbp, rsp
            .cfi_def_cfa_register rbp
        .endm
        .macro stacklet_leave
            leave
            .cfi_def_cfa rsp, 8
            .cfi_restore rbp
        .endm
        .macro stacklet_note kind, bytes
            .Lstacklet_note\@:
            .pushsection .stacklet.proof, "", @progbits
            .quad \kind, .Lstacklet_note\@, \bytes
            .popsection
        .endm
        .macro stacklet_switch bytes
            stacklet_note 1, \bytes
        .endm
        .macro stacklet_entry bytes
            stacklet_note 2, \bytes
        .endm
        .macro stacklet_resume
            stacklet_note 3, 0
        .endm
        .macro stacklet_save_vectors mask, bytes
        .Lstacklet_ask\@:
            cmp byte ptr [rip + __stacklet_has_xsave], 0
            jg .Lstacklet_xsave\@
            jl .Lstacklet_fxsave\@
            call __stacklet_ask_for_xsave
            jmp .Lstacklet_ask\@
        .Lstacklet_fxsave\@:
            sub rsp, \bytes
            and rsp, -64
            fxsave64 [rsp]
            jmp .Lstacklet_saved\@
        .Lstacklet_xsave\@:
            sub rsp, \bytes
            and rsp, -64
            // XRSTOR faults on stray bits in the area's header, and XSAVE writes only part of it.
            .irp offset, 0, 8, 16, 24, 32, 40, 48, 56
                mov qword ptr [rsp + 512 + \offset], 0
            .endr
            mov eax, offset \mask
            xor edx, edx
            xsave64 [rsp]
        .Lstacklet_saved\@:
        .endm
        .macro stacklet_restore_vectors mask
            cmp byte ptr [rip + __stacklet_has_xsave], 0
            jg .Lstacklet_xrstor\@
            fxrstor64 [rsp]
            jmp .Lstacklet_restored\@
        .Lstacklet_xrstor\@:
            mov eax, offset \mask
            xor edx, edx
            xrstor64 [rsp]
        .Lstacklet_restored\@:
        .endm
        .endif
        "#
    };
}
