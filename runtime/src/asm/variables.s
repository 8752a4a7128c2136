// What the link step reads and fills.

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

// The link step replaces the reserve with what the image needs.
stacklet_variable __stacklet_reserve, .rodata, a, 512
stacklet_variable __stacklet_guarded_slack, .rodata, a, 0
stacklet_variable __stacklet_large_stack, .data, aw, 65536
stacklet_variable __stacklet_argument_bytes, .data, aw, 256
