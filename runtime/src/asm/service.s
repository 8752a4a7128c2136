// The way to the system stack, and to Rust.
//
// A thread that needs a segment has only its reserve left, and an allocator does not fit there. So
// it pushes a Request (service.rs), and the rest happens on a stack that has room:
//
//            the thread's stack                      the system stack
//          | ...                  |                | what the platform keeps |
//          | return address       | \              | return to the platform  |
//   rbp -> | saved rbp            | |              | saved rbp               |
//          | b                    | | Request      | rax rcx rdx rsi rdi     |
//          | a, then the answer   | |              | r8 r9                   |
//   r10 -> | kind                 | /              | vector registers        |
//          | return to `request`  |         rsp -> | frames of Rust: serve   |
//          | the platform's frame |                | ...                     |
//
//   Step                        Is given                   Must keep
//   `request` (shared.s)        a fresh rbp frame          all but r10, r11 and the flags
//   Platform::on_system_stack   r10 = the Request          the same; it moves rsp and the limit
//   __stacklet_service          r10, and r11 = the Stack   the same
//   __stacklet_serve            rdi = r10, rsi = r11       only what any C function keeps
//
// The thread is in the midst of a call or a return, so any register but r10 and r11 may hold an
// argument or a result. Compiled Rust would overwrite those that a C function need not keep.
// __stacklet_service saves just these, here where there is room: the vector registers alone take
// several times a reserve.

// x87, SSE, AVX and AVX-512 state. XSAVE leaves out what the system has not enabled.
.set .Lvector_mask, 0xe7
.set .Lvector_bytes, 2688

stacklet_function __stacklet_service
    stacklet_frame
    .irp register, rax, rcx, rdx, rsi, rdi, r8, r9
        push \register
    .endr
.if {has_vectors}
    stacklet_save_vectors .Lvector_mask, .Lvector_bytes
.else
    // Neither Rust nor the platform touches a vector register, and in such a kernel they hold the
    // state of a user's program, or fault.
    and rsp, -16
.endif

    mov rdi, r10
    mov rsi, r11
    call __stacklet_serve

.if {has_vectors}
    stacklet_restore_vectors .Lvector_mask
.endif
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
