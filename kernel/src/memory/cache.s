// The two ends of a CPU's cache, which threads use without moving to the system stack.
//
// A thread that was preempted half way could go on at another CPU, and put a slot of this CPU's list
// into that one's. So interrupts are off. And a thread that overflowed half way would leave a list
// torn, which is why this is assembly: it has no check and no call, whatever the optimiser does.

// Takes a free slot.
//
//   in:       rdx = the magazine's offset among the magazines, rcx = the size of its slots
//   out:      rax = the slot, or 0 if the magazine is empty
//   keeps:    every register but rax and rcx
stacklet_function __stacklet_cache_take
    pushfq
    .cfi_adjust_cfa_offset 8
    cli
    mov rax, gs:[rdx + {slots}]
    test rax, rax
    jz .Lcache_is_empty
    add gs:[{used}], rcx
    inc qword ptr gs:[{allocations}]
    mov rcx, [rax]
    mov gs:[rdx + {slots}], rcx
    dec qword ptr gs:[rdx + {count}]
.Lcache_is_empty:
    popfq
    .cfi_adjust_cfa_offset -8
    ret
stacklet_end __stacklet_cache_take

// Keeps a free slot, unless the magazine is full.
//
//   in:       r8 = the magazine's offset, rcx = the size of its slots, rdi = the slot
//   out:      rax = how many slots it had
//   keeps:    every register but rax and rcx
stacklet_function __stacklet_cache_put
    pushfq
    .cfi_adjust_cfa_offset 8
    cli
    mov rax, gs:[r8 + {count}]
    cmp rax, {capacity}
    jae .Lcache_is_full
    sub gs:[{used}], rcx
    mov rcx, gs:[r8 + {slots}]
    mov [rdi], rcx
    mov gs:[r8 + {slots}], rdi
    inc qword ptr gs:[r8 + {count}]
.Lcache_is_full:
    popfq
    .cfi_adjust_cfa_offset -8
    ret
stacklet_end __stacklet_cache_put
