// Jumps. A longjmp moves rsp to an older segment without returning through __morestack. Left at
// that, checks would compare rsp with the limit of a dead segment, and pass or fail by chance.

// __stacklet_segment() -> the caller's segment, for a later __stacklet_resume. It is 0 if rsp is not
// on the current segment, as when a coroutine library has changed that but not yet rsp. Clobbers
// only rax.
stacklet_function __stacklet_segment
    load_current rax
    test rax, rax
    jz .Lsegment_known
    unless_on_segment rax, .Lsegment_unknown
.Lsegment_known:
    ret
.Lsegment_unknown:
    xor eax, eax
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
