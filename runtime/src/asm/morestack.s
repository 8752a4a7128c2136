// __morestack: runs the rest of its caller on the next segment.
//
// A checked function starts like this, whichever compiler made it:
//
//     f:      cmp rsp, fs:[0x70]      (or rsp - frame, for 256 bytes and more)
//             ja  body
//             mov r10, FRAME_BYTES
//             mov r11, ARGUMENT_BYTES
//             call __morestack
//             ret                     <- one byte, so the body is at our return address + 1
//     body:
//
// While the body runs, the two segments look like this:
//
//              old segment                         new segment
//            | ...                 |             | header              |
//   rbp + 24 | stack arguments     | -- copy --> | stack arguments     |
//   rbp + 16 | return to f's caller|             | __morestack_return  |
//   rbp +  8 | return to f's `ret` |             | f's frame           |
//   rbp      | saved rbp           |             | ...                 |
//
// Every register but r10 and r11 passes through untouched in both directions, and gcc's variadic
// functions find their arguments at rbp + 24. Nothing here masks interrupts: they have stacks of
// their own, and leave the spares of a thread alone while it is between these labels.

// Points rsp below the address in r11, and copies the arguments there. Their size is at [rbp - 8].
// Their address stays the same modulo 64, or an aligned load of a vector among them would fault.
// Clobbers r10 and r11.
.macro copy_arguments
    sub r11, [rbp - 8]
    lea r10, [rbp + 24]
    sub r10, r11
    or r10, -{argument_align}
    stacklet_switch 0
    lea rsp, [r11 + r10]
    mov r10, [rbp - 8]
    jmp .Ltest\@
.Lword\@:
    mov r11, [rbp + r10 + 24]
    mov [rsp + r10], r11
.Ltest\@:
    sub r10, 8
    jae .Lword\@
.endm

// An rbp frame whose unwind information leads straight to f's caller. f has only run its check, and
// an unwinder that stopped there would show f twice, or look for its destructors twice.
.macro split_frame
    push rbp
    .cfi_def_cfa_offset 24
    .cfi_offset rbp, -24
    mov rbp, rsp
    .cfi_def_cfa_register rbp
.endm

.macro enter_segment segment
    mov [\segment + {entered_from}], rbp
    use_limit \segment
    stack_store add, qword, {stack_splits}, 1
.endm

stacklet_function __morestack
    // This only aligns the section. On two cache lines, not three, the fast path is a sixth faster.
    .p2align 6
    stacklet_personality
    .cfi_def_cfa_offset 16
    split_frame
    test r11, r11
    jnz .Lwith_arguments

    load_current r11
    stay_unless_on r11, {base}
    cmp r10, [r11 + {spare_room}]
    jae .Lno_spare
    mov r11, [r11 + {next}]
    store_current r11
.Lenter:
    enter_segment r11
    stacklet_switch 0
    mov rsp, r11
.Lcall_body:
    // gdb ends a backtrace as corrupt where a caller's frame lies below its callee's, unless the
    // function is named __morestack. So this call must stay under that symbol.
    mov r10, [rbp + 8]
    inc r10
    call r10
    .globl __morestack_return
__morestack_return:
    load_current r10
    cmp byte ptr [r10 + {slow_return}], 0
    jne .Lslow_return
    mov r10, [r10 + {prev}]
    store_current r10
.Lleave:
    use_limit r10
    .cfi_remember_state
    leave
    .cfi_def_cfa rsp, 16
    .cfi_restore rbp
    ret
    .cfi_restore_state

.Lno_spare:
    request {grow}, r10, 0
    load_current r11
    jmp .Lenter

.Lslow_return:
    // The service may free the segment that rsp is on, and the request with it. Step off it first.
    mov rsp, rbp
    request {shrink}, 0, 0
    load_current r10
    jmp .Lleave

.Lwith_arguments:
    push r11
    push r10
    lea r10, [r10 + r11 + {argument_align}]
    load_current r11
    stay_unless_on r11, {base}
    cmp r10, [r11 + {spare_room}]
    jae .Lno_spare_for_arguments
    mov r11, [r11 + {next}]
    store_current r11
.Lenter_with_arguments:
    enter_segment r11
    copy_arguments
    jmp .Lcall_body

.Lno_spare_for_arguments:
    mov r11, [rbp - 8]
    mov r10, [rbp - 16]
    mov rsp, rbp
    request {grow}, r10, r11
    load_current r11
    jmp .Lenter_with_arguments
    .globl __morestack_end
__morestack_end:
stacklet_end __morestack

// gcc's large code model needs r11 for the call, and packs both sizes into r10.
stacklet_function __morestack_large_model
    .cfi_def_cfa_offset 16
    mov r11, r10
    shr r11, 32
    mov r10d, r10d
    jmp __morestack
stacklet_end __morestack_large_model

// __stacklet_ensure(data, bytes, callback): a prologue whose frame size is an argument.
stacklet_function __stacklet_ensure
    mov r10, rsp
    sub r10, rsi
    jb .Lensure_split
    cmp r10, fs:[{tcb_limit}]
    ja .Lensured
.Lensure_split:
    mov r10, rsi
    xor r11d, r11d
    call __morestack
    .globl __stacklet_ensure_return
__stacklet_ensure_return:
    ret
.Lensured:
    jmp rdx
stacklet_end __stacklet_ensure
