// The ways into code that has no checks and no known bound. It would run off a small segment
// unnoticed, so it gets the *large stack*: 64 KiB in one piece, unless the program sets another size.

// Called as __morestack is, by a prologue or a thunk whose body calls such code.
stacklet_function __morestack_non_split
    .cfi_def_cfa_offset 16
    add r10, [rip + __stacklet_large_stack]
    push r10
    .cfi_adjust_cfa_offset 8
    // The slack covers our own frame, and aligning the arguments.
    lea r10, [r10 + r11 + {argument_align} + 16]
    add r10, fs:[{tcb_limit}]
    cmp rsp, r10
    pop r10
    .cfi_adjust_cfa_offset -8
    jbe __morestack

    // There is room. But gcc's variadic functions look for their arguments at rbp + 24 whenever
    // the prologue has made this call, so a plain jump to the body would have them read garbage.
    // This does all that __morestack does but change segments.
    split_frame
    push r11
    mov r11, rsp
    copy_arguments
    mov r10, [rbp + 8]
    inc r10
    call r10
    leave
    .cfi_def_cfa rsp, 16
    .cfi_restore rbp
    ret
stacklet_end __morestack_non_split

// Jumped to in place of the function in r11, by the thunk that stands for its address.
stacklet_function __fnptr_morestack
    mov r10, fs:[{tcb_limit}]
    add r10, [rip + __stacklet_large_stack]
    cmp rsp, r10
    jbe .Lfnptr_split
    jmp r11
.Lfnptr_split:
    // __morestack overwrites r11, which holds the target, and any other register may hold an
    // argument. But of rax only al does, and an address fits the other 56 bits.
    shl r11, 8
    movzx eax, al
    or rax, r11
    mov r10, [rip + __stacklet_large_stack]
    mov r11, [rip + __stacklet_argument_bytes]
    call __morestack
    ret
    mov r11, rax
    sar r11, 8
    movzx eax, al
    jmp r11
stacklet_end __fnptr_morestack
