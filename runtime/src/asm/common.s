// What the other files share: the image's variables, and the way to the thread's Stack.

.macro stacklet_variable name, section, flags, value
    .pushsection \section\().\name, "\flags", @progbits
    .p2align 3
    .globl \name
    .type \name, @object
    .size \name, 8
\name:
    .quad \value
    .popsection
.endm

// The link step replaces this with what the image needs.
stacklet_variable __stacklet_reserve, .rodata, a, 512
stacklet_variable __stacklet_large_stack, .data, aw, 65536
stacklet_variable __stacklet_argument_bytes, .data, aw, 256

.if {hosted}
    .pushsection .tbss.__stacklet_stack, "awT", @nobits
    .p2align 3
    .globl __stacklet_stack
    .type __stacklet_stack, @tls_object
    .size __stacklet_stack, {stack_bytes}
__stacklet_stack:
    .zero {stack_bytes}
    .popsection

    .macro stack_load op, register, field
        \op \register, fs:[__stacklet_stack@tpoff + \field]
    .endm
    .macro stack_store op, size, field, value
        \op \size ptr fs:[__stacklet_stack@tpoff + \field], \value
    .endm
    .macro stack_address register
        mov \register, fs:[0]
        lea \register, [\register + __stacklet_stack@tpoff]
    .endm
    // Exceptions pass through the frames that use this, and the host must hear of it.
    .macro stacklet_personality
        .cfi_personality 0x1b, __stacklet_personality
    .endm
.else
    .macro stack_load op, register, field
        \op \register, fs:[{tcb_stack} + \field]
    .endm
    .macro stack_store op, size, field, value
        \op \size ptr fs:[{tcb_stack} + \field], \value
    .endm
    .macro stack_address register
        mov \register, fs:[0]
        add \register, {tcb_stack}
    .endm
    .macro stacklet_personality
    .endm
.endif

.macro load_current register
    stack_load mov, \register, {stack_current}
.endm

.macro store_current register
    stack_store mov, qword, {stack_current}, \register
.endm

// Puts a segment's limit in force. Clobbers r10.
.macro use_limit segment
    mov r10, [\segment + {limit}]
    mov fs:[{tcb_limit}], r10
.endm

// Completes a Request (service.rs) under a fresh rbp frame and has it served. The answer is at
// [rbp - 16]. Clobbers r10 and r11.
.macro request kind, a, b
    push \b
    push \a
    push \kind
    mov r10, rsp
    call __stacklet_on_system_stack
.endm

stacklet_function __stacklet_stack_address
    stack_address rax
    ret
stacklet_end __stacklet_stack_address

// These give their flags to the sections that the link step fills.
.if {hosted} == 0
    .pushsection .stacklet.thunks, "ax", @progbits
    .popsection
    .pushsection .stacklet.unwind, "a", @progbits
    .popsection
.endif
