// The quick way into __morestack in a process. `stacklet cc` sends here each prologue that has no
// stack arguments:
//
//             mov r10, FRAME_BYTES
//             lea r11, [rip + 1f]
//             jmp __stacklet_cross     in place of the call
//     1:      ret                      reached only after a slow path
//
// This pushes the address that the call would have, so the frame is that of any split, and all slow
// paths are shared. It has a few more instructions than .Lquick, but takes less time:
//
// - Taken branches cost the most. With no call to match, it can return straight to f's caller.
// - In a loop, each crossing would wait for the last one to find its way back through two headers.
//   So the old segment is kept at rbp - 8, and the new one is known from rsp.
.macro host_entries spare_room, next, entered_from, way_back, splits
    // The way there and back just fits two cache lines.
    .p2align 6
    .globl __stacklet_cross, __stacklet_cross_return
__stacklet_cross:
    .cfi_def_cfa rsp, 8
    .cfi_restore rbp
    push r11
    .cfi_def_cfa_offset 16
    push rbp
    .cfi_def_cfa_offset 24
    .cfi_offset rbp, -24
    load_current rbp
    // A check fails on a foreign stack only if that lies under the current segment.
    cmp [rbp + {base}], rsp
    jae .Lcross_slowly
    cmp r10, [rbp + \spare_room]
    jae .Lcross_slowly
    mov r10, [rbp + \next]
    push rbp
    .cfi_def_cfa_offset 32
    lea rbp, [rsp + 8]
    .cfi_def_cfa rbp, 24
    store_current r10
    mov [r10 + \entered_from], rbp
    mov rsp, r10
    use_limit r10
    stack_store add, qword, \splits, 1
    inc r11
    call r11
__stacklet_cross_return:
    cmp rsp, [rsp + \way_back]
    je .Lslow_return
    mov r10, [rbp - 8]
    store_current r10
    use_limit r10
    leave_split_frame
    pop r11
    .cfi_def_cfa_offset 8
    ret

.Lcross_slowly:
    .cfi_def_cfa_offset 24
    .cfi_offset rbp, -24
    pop rbp
    .cfi_def_cfa_offset 16
    .cfi_restore rbp
    jmp .Lforeign
.endm
