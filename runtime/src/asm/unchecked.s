// The ways into code that has no checks and no known bound. It would run off a small segment
// unnoticed, so it gets the *large stack* in one piece, on a segment that is guarded if the platform
// can do that: see guarded.rs.

// Called as __morestack is, by a prologue or a thunk whose body calls such code.
stacklet_function __morestack_non_split
    .cfi_def_cfa_offset 16
    add r10, [rip + __stacklet_large_stack]
    split_frame
    push r11
    push r10
    lea r10, [r10 + r11 + {argument_align}]
    load_current r11
    unless_on_segment r11, .Lin_place
    cmp byte ptr [r11 + {takes_unchecked}], 0
    je .Lsplit_for_unchecked
    add r10, fs:[{tcb_limit}]
    cmp rsp, r10
    ja .Lin_place
    sub r10, fs:[{tcb_limit}]
    jmp .Lsplit_for_unchecked

    // gcc's variadic functions look for their arguments at rbp + 24 whenever the prologue has made
    // its call, so a plain jump to the body would have them read garbage. This does all that
    // __morestack does but change segments.
.Lin_place:
    mov r11, rsp
    copy_arguments
    mov r10, [rbp + 8]
    inc r10
    call r10
    leave_split_frame
    ret
stacklet_end __morestack_non_split

// Jumped to in place of the function in r11, by the thunk that stands for its address.
stacklet_function __fnptr_morestack
    load_current r10
    // A boot stack has no segment to read. __morestack_non_split then runs the target in place.
    cmp rsp, r10
    ja .Lfnptr_split
    cmp byte ptr [r10 + {takes_unchecked}], 0
    je .Lfnptr_split
    mov r10, fs:[{tcb_limit}]
    add r10, [rip + __stacklet_large_stack]
    cmp rsp, r10
    jbe .Lfnptr_split
    jmp r11
.Lfnptr_split:
    // A split overwrites r11, which holds the target, and any other register may hold an
    // argument. But of rax only al does, and an address fits the other 56 bits.
    shl r11, 8
    movzx eax, al
    or rax, r11
    mov r10d, 0
    mov r11, [rip + __stacklet_argument_bytes]
    call __morestack_non_split
    ret
    mov r11, rax
    sar r11, 8
    movzx eax, al
    jmp r11
stacklet_end __fnptr_morestack
