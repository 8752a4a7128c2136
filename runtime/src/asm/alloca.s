// Allocas that do not fit. blocks.rs says how they are freed.

// NAME(bytes) -> the block's contents. A C call, often from inside the reserve. The caller has an
// rbp frame, as any with an alloca has.
.macro block_allocator name, is_array
stacklet_function \name
    stacklet_frame
    request {allocate_block}, rdi, \is_array
    mov rax, [rbp - 16]
    stacklet_leave
    ret
stacklet_end \name
.endm

block_allocator __morestack_allocate_stack_space, 0
// For a variable-length array. It first frees the block from this call site's last turn, or an
// array in a loop would take one more block on every turn.
block_allocator __stacklet_allocate_array, 1

// A frame that owns blocks returns to here, with its results in registers. The service writes the
// real return address back into the slot that it was taken from.
.pushsection .text.stacklet.__stacklet_release_blocks, "ax", @progbits
    .cfi_startproc
    stacklet_personality
    // An unwinder looks up the byte before a return address, so the nop must be there to be found.
    // It also tells frames apart by their addresses, so this one claims 8 bytes that it lacks.
    .cfi_def_cfa rsp, 8
    .cfi_val_offset rsp, -8
    .cfi_offset rip, -16
__stacklet_diverted:
    nop
    .globl __stacklet_release_blocks
    .type __stacklet_release_blocks, @function
__stacklet_release_blocks:
    sub rsp, 8
    .cfi_restore rsp
    .cfi_offset rip, -8
    stacklet_frame
    request {release_blocks}, 0, 0
    stacklet_leave
    ret
stacklet_end __stacklet_release_blocks

// __stacklet_alloca_mark() -> mark: the serial of the newest block, or 0. Stands beside
// llvm.stacksave.
stacklet_function __stacklet_alloca_mark
    load_current rax
    mov rax, [rax + {blocks}]
    test rax, rax
    jz .Lmarked
    mov rax, [rax + {block_serial}]
.Lmarked:
    ret
stacklet_end __stacklet_alloca_mark

// __stacklet_alloca_rewind(mark): frees the caller's newer blocks. Stands beside llvm.stackrestore.
stacklet_function __stacklet_alloca_rewind
    load_current rax
    mov rax, [rax + {blocks}]
    test rax, rax
    jz .Lrewound
    cmp rdi, [rax + {block_serial}]
    jae .Lrewound
    stacklet_frame
    request {rewind_blocks}, rdi, 0
    stacklet_leave
.Lrewound:
    ret
stacklet_end __stacklet_alloca_rewind

// Sets the zero flag if the caller is on its thread's current segment, and keeps all registers. In
// an image that has foreign stacks, the link makes an alloca ask this before it takes a block.
stacklet_function __stacklet_is_own_stack
    push rax
    .cfi_adjust_cfa_offset 8
    load_current rax
    unless_on_segment rax, .Lownership_known
    xor eax, eax
.Lownership_known:
    pop rax
    .cfi_adjust_cfa_offset -8
    ret
stacklet_end __stacklet_is_own_stack

// __stacklet_with_buffer(data, bytes, callback) calls callback(data, alloca(bytes)), for Rust,
// which has no alloca. `bytes` is a multiple of 16.
stacklet_function __stacklet_with_buffer
    stacklet_frame
    mov rax, rsp
    sub rax, rsi
    jb .Lbuffer_on_heap
    cmp rax, fs:[{tcb_limit}]
    jbe .Lbuffer_too_large
.Lbuffer_in_place:
    stacklet_switch 0
    mov rsp, rax
.Lbuffer_ready:
    mov rsi, rax
    call rdx
    .cfi_remember_state
    stacklet_leave
    ret
    .cfi_restore_state
.Lbuffer_too_large:
    load_current r11
    unless_on_segment r11, .Lbuffer_in_place
.Lbuffer_on_heap:
    // Unlike a compiled function, this routine keeps rsi and rdx, so nothing need be saved.
    xchg rdi, rsi
    call __morestack_allocate_stack_space
    mov rdi, rsi
    jmp .Lbuffer_ready
stacklet_end __stacklet_with_buffer
