// The bridge from a thread's registers to Rust.

// x87, SSE, AVX and AVX-512 state. XSAVE leaves out what the system has not enabled.
.set .Lvector_mask, 0xe7
.set .Lvector_bytes, 2688
.set .Lxsave_header, 512

// Called on the system stack, with a Request in r10 and the thread's Stack in r11. The thread is
// in the midst of passing arguments or results, so every other register is kept, at full width.
stacklet_function __stacklet_service
    stacklet_frame
    .irp register, rax, rcx, rdx, rsi, rdi, r8, r9
        push \register
    .endr
    sub rsp, .Lvector_bytes
    and rsp, -64
    // XRSTOR faults on stray bits in the header, and XSAVE writes only part of it.
    .irp offset, 0, 8, 16, 24, 32, 40, 48, 56
        mov qword ptr [rsp + .Lxsave_header + \offset], 0
    .endr
    mov eax, offset .Lvector_mask
    xor edx, edx
    xsave64 [rsp]

    mov rdi, r10
    mov rsi, r11
    call __stacklet_serve

    mov eax, offset .Lvector_mask
    xor edx, edx
    xrstor64 [rsp]
    lea rsp, [rbp - 7 * 8]
    .irp register, r9, r8, rdi, rsi, rdx, rcx, rax
        pop \register
    .endr
    stacklet_leave
    ret
stacklet_end __stacklet_service

// __stacklet_request(a, b, kind) -> answer: the same service, as a C call.
stacklet_function __stacklet_request
    stacklet_frame
    request rdx, rdi, rsi
    mov rax, [rbp - 16]
    stacklet_leave
    ret
stacklet_end __stacklet_request
