# What `stacklet cc` links in place of the runtime, into a shared library or a program without split
# stacks. A process has one runtime, in its program, and these forward to it. If the program has
# none, the limit is 0 and no check fails.

# They jump through the GOT: lazy binding through the PLT would lose r10 and r11.
.macro entry name
    .weak \name
    .hidden \name
    .type \name, @function
\name:
.endm

.macro forward name
    .weak __stacklet_exported_\name
    entry \name
    cmpq $0, __stacklet_exported_\name@GOTPCREL(%rip)
    je 1f
    jmp *__stacklet_exported_\name@GOTPCREL(%rip)
1:
.endm

    .text
    .cfi_startproc

    forward __stacklet_cross
    pushq %r11
    .cfi_adjust_cfa_offset 8
    xorl %r11d, %r11d
    jmp __morestack
    .cfi_adjust_cfa_offset -8
    entry __morestack_non_split
    forward __morestack
    ud2
    forward __morestack_large_model
    ud2
    forward __morestack_allocate_stack_space
    ud2
    forward __stacklet_allocate_array
    ud2
    forward __stacklet_alloca_limit
    movq $0, -8(%rsp)
    ret
    forward __stacklet_landed
    ret
    forward stacklet_count
    xorl %eax, %eax
    ret

.if wraps_threads
    entry __wrap_pthread_create
    jmp __real_pthread_create@PLT
.endif

    .cfi_endproc
    .section .note.GNU-stack, "", @progbits
