// A context is the nine words of the TCB that say which stack is running: the Stack and the limit.

.macro each_word action:vararg
    .irp word, 0, 8, 16, 24, 32, 40, 48, 56, 64
        \action, \word
    .endr
.endm

// These two need no register but `from`.
.macro load_word from, word
    push qword ptr [\from + \word]
    pop qword ptr fs:[{context} + \word]
.endm
.macro push_word unused, word
    push qword ptr fs:[{context} + 64 - \word]
.endm
.macro pop_word unused, word
    pop qword ptr fs:[{context} + \word]
.endm

// These two need no stack, and clobber r11.
.macro save_word_by_r11 to, word
    mov r11, fs:[{context} + \word]
    mov [\to + \word], r11
.endm
.macro load_word_by_r11 from, word
    mov r11, [\from + \word]
    mov fs:[{context} + \word], r11
.endm

// stacklet_switch_to(next). Keeps all but r10, r11 and the flags.
stacklet_function stacklet_switch_to
    mov r10, fs:[{thread}]
    test r10, r10
    jz .Lcpu_not_started
    each_word save_word_by_r11 r10
    mov r10, rdi
    test r10, r10
    cmovz r10, fs:[{cpu}]
    mov fs:[{thread}], r10
    each_word load_word_by_r11 r10
    ret
.Lcpu_not_started:
    ud2
stacklet_end stacklet_switch_to
