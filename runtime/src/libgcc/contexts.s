// The functions that read or change which segment is current. They are assembly because a check of
// their own could split, and they would then see the new segment instead of the caller's.

stacklet_function __splitstack_getcontext
    load_current rax
    mov [rdi + {context_current}], rax
    mov rax, [rax + {first}]
    mov [rdi + {context_first}], rax
    mov [rdi + {context_sp}], rsp
    stack_load mov, al, {stack_signals}
    mov [rdi + {context_signals}], al
    ret
stacklet_end __splitstack_getcontext

stacklet_function __splitstack_setcontext
    mov al, [rdi + {context_signals}]
    stack_store mov, byte, {stack_signals}, al
    mov rax, [rdi + {context_current}]
    store_current rax
    use_limit rax
    ret
stacklet_end __splitstack_setcontext

// Starts a walk at the caller's frame, and leaves the rest to find.rs.
stacklet_function __splitstack_find
    test rdi, rdi
    jnz {find}
    load_current rdi
    mov rsi, rsp
    jmp {find}
stacklet_end __splitstack_find

// __stacklet_copy_stack(to) copies the running thread's Stack. A pointer to it would not do: where
// each CPU has one TCB, a thread that has moved to another CPU would read a stranger's Stack.
stacklet_function __stacklet_copy_stack
    .set .Lcopied, 0
    .rept {stack_bytes} / 8
        stack_load mov, rax, .Lcopied
        mov [rdi + .Lcopied], rax
        .set .Lcopied, .Lcopied + 8
    .endr
    ret
stacklet_end __stacklet_copy_stack

// __stacklet_set_signals_unblocked(flag)
stacklet_function __stacklet_set_signals_unblocked
    stack_store mov, byte, {stack_signals}, dil
    ret
stacklet_end __stacklet_set_signals_unblocked
