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
//
// There are four ways in. Read .Lquick first: it is the whole of a split.
//
//   __morestack   r10 = frame bytes, r11 = argument bytes      from any compiler's prologue
//   .Lfind_body   r10 = frame bytes                            from one with no arguments
//   .Lquick       r10 = frame bytes, r11 = the body            from one that the link has rewritten
//   .Lwish        the same, but it may refuse                  from a hoisted check
//
// Skip stacklet_personality, stay_unless_on and host_entries: only a Linux process has code there.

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

.macro leave_split_frame
    leave
    .cfi_def_cfa rsp, 16
    .cfi_restore rbp
.endm

// The sizes of the arguments and of the frame have been pushed, where the request must go.
.macro grow_with_arguments kind
    mov r11, [rbp - 8]
    mov r10, [rbp - 16]
    mov rsp, rbp
    request \kind, r10, r11
    load_current r11
    jmp .Lenter_with_arguments
.endm

stacklet_function __morestack
    stacklet_personality
    .cfi_def_cfa_offset 16
    test r11, r11
    jnz .Lwith_arguments
    load_current r11
    unless_on_segment r11, .Lforeign
.Lfind_body:
    mov r11, [rsp]
    inc r11

.Lquick:
    // r10 and r11 are both taken, so rbp holds the segments until it changes places with rsp.
    push rbp
    .cfi_def_cfa_offset 24
    .cfi_offset rbp, -24
    load_current rbp
    cmp r10, [rbp + {spare_room}]
    jae .Lno_spare
.Lto_spare:
    mov rbp, [rbp + {next}]
    store_current rbp
.Lenter:
    mov [rbp + {entered_from}], rsp
    use_limit rbp
    stack_store add, qword, {stack_splits}, 1
    stacklet_switch 0
    xchg rbp, rsp
    .cfi_def_cfa_register rbp
.Lcall_body:
    // gdb ends a backtrace as corrupt where a caller's frame lies below its callee's, unless the
    // function is named __morestack. So this call must stay under that symbol.
    call r11
    .globl __morestack_return
__morestack_return:
    load_current r10
    xor r10, [r10 + {way_back}]
    jz .Lslow_return
    store_current r10
.Lleave:
    use_limit r10
    .cfi_remember_state
    leave_split_frame
    ret
    .cfi_restore_state

.Lslow_return:
    // The service may free the segment that rsp is on, and the request with it. Step off it first.
    mov rsp, rbp
    request {shrink}, 0, 0
    load_current r10
    jmp .Lleave

.Lno_spare:
    .cfi_def_cfa_register rsp
    mov rbp, rsp
    .cfi_def_cfa_register rbp
    request {grow_quick}, r10, r11
.Lgrown:
    mov r11, [rbp - 8]
    mov rsp, rbp
    .cfi_def_cfa_register rsp
    load_current rbp
    jmp .Lenter

// A hoisted check asks for more than its function needs, so a refusal must not be an overflow. It
// goes on one byte past the return address, where the link has put the function's own check.
.Lwish:
    .cfi_def_cfa_offset 16
    .cfi_restore rbp
    stack_store cmp, byte, {stack_grants_wishes}, 0
    je .Lrefuse_wish
    push rbp
    .cfi_def_cfa_offset 24
    .cfi_offset rbp, -24
    load_current rbp
    cmp r10, [rbp + {spare_room}]
    jb .Lto_spare
    mov rbp, rsp
    .cfi_def_cfa_register rbp
    request {wish}, r10, r11
    stack_store cmp, byte, {stack_grants_wishes}, 0
    jne .Lgrown
    leave_split_frame
.Lrefuse_wish:
    inc qword ptr [rsp]
    ret

.Lforeign:
    xor r11d, r11d
.Lwith_arguments:
    split_frame
    push r11
    push r10
    lea r10, [r10 + r11 + {argument_align}]
    load_current r11
    stay_unless_on r11, {base}
    unless_on_segment r11, .Lin_place
    cmp r10, [r11 + {spare_room}]
    jae .Lno_spare_for_arguments
    mov r11, [r11 + {next}]
.Lto_spare_with_arguments:
    store_current r11
.Lenter_with_arguments:
    mov [r11 + {entered_from}], rbp
    use_limit r11
    stack_store add, qword, {stack_splits}, 1
    copy_arguments
    mov r11, [rbp + 8]
    inc r11
    jmp .Lcall_body

.Lno_spare_for_arguments:
    grow_with_arguments {grow}

// The second half of __morestack_non_split. It chooses a spare, so it must be between our labels.
.Lsplit_for_unchecked:
    cmp r10, [r11 + {spare_room}]
    jae .Lno_spare_for_unchecked
    mov r11, [r11 + {next}]
    cmp byte ptr [r11 + {takes_unchecked}], 0
    jne .Lto_spare_with_arguments
.Lno_spare_for_unchecked:
    grow_with_arguments {grow_for_unchecked}

    host_entries {spare_room}, {next}, {entered_from}, {way_back}, {stack_splits}
    .globl __morestack_end
__morestack_end:
stacklet_end __morestack

// The link finds the other ways in by their offsets. As symbols in the code, they would take
// the name __morestack away from the call above.
.globl __stacklet_plain_entry, __stacklet_quick_entry, __stacklet_wish_entry
.set __stacklet_plain_entry, .Lfind_body - __morestack
.set __stacklet_quick_entry, .Lquick - __morestack
.set __stacklet_wish_entry, .Lwish - __morestack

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
