// Calls that keep every register, and tell a walk where they keep it.

// What a patched point calls, with any register live but r11. The unwind information says so.
stacklet_function __stacklet_patched
    .irp register, rax, rdx, rcx, rsi, rdi, r8, r9, r10, xmm0
        .cfi_same_value \register
    .endr
    stacklet_frame
    push r10
    .cfi_offset r10, -24
    push rdi
    .cfi_offset rdi, -32
    lea rdi, [rip + {on_patched_point}]
    call __stacklet_save_registers
    pop rdi
    pop r10
    stacklet_leave
    ret
stacklet_end __stacklet_patched

// An invalidated function goes on just after the nop, with its result and its caller's registers
// in place. LLVM gives every function with a stack map an rbp frame.
stacklet_function __stacklet_leave_invalidated
    .cfi_def_cfa rbp, 16
    .cfi_offset rbp, -16
    stacklet_resume
    nop
    stacklet_leave
    ret
stacklet_end __stacklet_leave_invalidated

// x87, SSE and AVX state, in XSAVE's layout.
.set .Lsaved_features, 7
.set .Lsaved_vector_bytes, 832
.set .Lsaved_header, 512
.set .Lsaved_register_bytes, 12 * 8
// With rbp, what aligning can lose, and a return address.
.set .Lsaver_frame, 8 + .Lsaved_register_bytes + .Lsaved_vector_bytes + 64 + 8

// __stacklet_save_registers(f, data) calls f(data, pc, rsp, rbp), from which a walk can start, and
// then loads all registers but r10 and r11 from where that walk finds them. It has a check like
// any compiled function, so its frame needs no room in the reserve.
stacklet_function __stacklet_save_registers
    .irp register, rax, rdx, rcx, rsi, rdi, r8, r9, xmm0
        .cfi_same_value \register
    .endr
    lea r11, [rsp - .Lsaver_frame]
    cmp r11, fs:[{tcb_limit}]
    ja .Lsaver_has_room
    mov r10d, offset .Lsaver_frame
    mov r11d, 0
    call __morestack
    ret
.Lsaver_has_room:
    stacklet_frame
    .set .Lsaved_at, -16
    .irp register, rax, rdx, rcx, rbx, rsi, rdi, r8, r9, r12, r13, r14, r15
        push \register
        .set .Lsaved_at, .Lsaved_at - 8
        .cfi_offset \register, .Lsaved_at
    .endr
    stacklet_save_vectors .Lsaved_features, .Lsaved_vector_bytes
    // Have the xmm registers loaded again even if they were all zero, since f may change them.
    or byte ptr [rsp + .Lsaved_header], 2
    // xmm0 is at rsp + 160, and the others follow it.
    .cfi_escape 0x10, 17, 3, 0x77, 0xa0, 0x01

    mov rax, rdi
    mov rdi, rsi
    lea rsi, [rip + .Lsaver_return]
    mov rdx, rsp
    mov rcx, rbp
    call rax
.Lsaver_return:
    stacklet_restore_vectors .Lsaved_features
    .cfi_same_value xmm0
    lea rsp, [rbp - .Lsaved_register_bytes]
    .irp register, r15, r14, r13, r12, r9, r8, rdi, rsi, rbx, rcx, rdx, rax
        pop \register
    .endr
    stacklet_leave
    ret
stacklet_end __stacklet_save_registers
