// Jumps and coroutines. None of these may split: they read or change which segment is current.

// __stacklet_segment() -> the caller's segment, for a later __stacklet_resume. It is 0 between
// __splitstack_setcontext and the switch that follows. Clobbers only rax.
stacklet_function __stacklet_segment
    load_current rax
    test rax, rax
    jz .Lsegment_known
    cmp rsp, rax
    ja .Lsegment_unknown
    cmp rsp, [rax + {base}]
    jae .Lsegment_known
.Lsegment_unknown:
    xor eax, eax
.Lsegment_known:
    ret
stacklet_end __stacklet_segment

// The end of a jump. rsp is already at the target's frame, r11 is where to go on, and r10 is that
// frame's segment, or 0 to search for it. Keeps all other registers.
stacklet_function __stacklet_resume
    .cfi_def_cfa_offset 0
    .cfi_register rip, r11
    push r11
    .cfi_def_cfa_offset 8
    .cfi_offset rip, -8
    load_current r11
    cmp r10, r11
    jne .Lresume_elsewhere
    cmp qword ptr [r11 + {blocks}], 0
    je .Lresumed
.Lresume_elsewhere:
    stacklet_frame
    request {resume}, r10, 0
    load_current r11
    use_limit r11
    stacklet_leave
.Lresumed:
    ret
stacklet_end __stacklet_resume

stacklet_function __splitstack_getcontext
    load_current rax
    mov [rdi + {context_current}], rax
    mov rax, [rax + {first}]
    mov [rdi + {context_first}], rax
    mov [rdi + {context_sp}], rsp
    stack_load mov, al, {stack_signals}
    mov [rdi + {context_signals}], al
    ret
stacklet_end __splitstack_getcontext

stacklet_function __splitstack_setcontext
    mov al, [rdi + {context_signals}]
    stack_store mov, byte, {stack_signals}, al
    mov rax, [rdi + {context_current}]
    store_current rax
    use_limit rax
    ret
stacklet_end __splitstack_setcontext

// Starts a walk at the caller's frame, and leaves the rest to splitstack.rs.
stacklet_function __splitstack_find
    test rdi, rdi
    jnz {find}
    load_current rdi
    mov rsi, rsp
    jmp {find}
stacklet_end __splitstack_find
