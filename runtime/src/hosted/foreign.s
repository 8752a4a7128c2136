// Checked code on a foreign stack: one that the program made for a coroutine, and may have moved to
// with assembly of its own. The limit in force is then still that of the thread's current segment.
// If the foreign stack lies above it, every check passes. If it lies below, every check fails, and
// two coroutines that both split would share one spare. So there the function just stays where it
// is, as it would without checks.

// The first four bytes of what gcc may put between a prologue's `ret` and the body.
.set .Lfind_arguments, 0x185d8d4c     // lea r11, [rbp + 24]
.set .Lrestore_chain, 0xb8c28949      // mov r10, rax; mov eax, 8
.set .Lrestore_chain_bytes, 8

// Jumped to from __morestack, with its rbp frame. Goes on into the body, and takes no stack.
stacklet_function __stacklet_stay
    .cfi_def_cfa rbp, 24
    .cfi_offset rbp, -24
    mov r11, [rbp + 8]
    inc r11
    // A variadic function would look for its arguments above an rbp frame that is about to go. So
    // step over the instructions that lead up to that, and do their work here.
    mov r10, rax
    cmp dword ptr [r11], offset .Lrestore_chain
    jne .Lhas_no_chain
    cmp dword ptr [r11 + .Lrestore_chain_bytes], offset .Lfind_arguments
    jne .Lstay
    mov eax, 8
    add r11, offset .Lrestore_chain_bytes
.Lhas_no_chain:
    cmp dword ptr [r11], offset .Lfind_arguments
    jne .Lstay
    add r11, 4
.Lstay:
    mov [rbp + 8], r11
    leave
    .cfi_def_cfa rsp, 16
    .cfi_restore rbp
    lea r11, [rsp + 16]
    // Most prologues came by a jump (cross.s), so a `ret` would be mispredicted.
    add rsp, 8
    .cfi_def_cfa_offset 8
    jmp [rsp - 8]
stacklet_end __stacklet_stay

// Leaves the limit for an alloca's check 16 bytes under the caller's rsp. On a foreign stack that is
// 0, since a block of a frame there would be mixed up with those of the current segment. Keeps all
// registers but the flags.
stacklet_function __stacklet_alloca_limit
    mov [rsp - 16], rax
    load_current rax
    test rax, rax
    jz .Lalloca_limit
    cmp rsp, [rax + {base}]
    mov eax, 0
    cmovae rax, fs:[{tcb_limit}]
.Lalloca_limit:
    mov [rsp - 8], rax
    mov rax, [rsp - 16]
    ret
stacklet_end __stacklet_alloca_limit
