// In a process, the C library owns all of the TCB but the limit. So the running thread's Stack is
// a thread-local variable. These macros stand in for those of asm/tcb.s.

.macro stack_load op, register, field
    \op \register, fs:[__stacklet_stack@tpoff + \field]
.endm

.macro stack_store op, size, field, value
    \op \size ptr fs:[__stacklet_stack@tpoff + \field], \value
.endm

// Has the unwinder call the host when it passes this function. Otherwise an exception would be
// caught on an older segment with the limit of a newer one still in force.
.macro stacklet_personality
    .cfi_personality 0x1b, __stacklet_personality
.endm

// Stands in for .Lquick, which no link step leads a prologue to here. Coming to it from the top of
// __morestack takes longer than this. With no spare that fits, or on a foreign stack, this
// jumps to the way for calls with arguments, which deals with both.
.set .Lstacklet_hosted, 1
.macro enter_spare_or label, spare_room, next, entered_from, splits
    load_current r11
    // A check fails on a foreign stack only if that lies under the current segment.
    cmp [r11 + {base}], rsp
    // A jump straight to the label would be 4 bytes longer, and need a third cache line.
    jae .Lgive_up
    cmp r10, [r11 + \spare_room]
.Lgive_up:
    jae \label
    split_frame
    mov r11, [r11 + \next]
    store_current r11
    mov [r11 + \entered_from], rbp
    use_limit r11
    stack_store add, qword, \splits, 1
    mov rsp, r11
    mov r11, [rbp + 8]
    inc r11
.endm

// Leaves __morestack if the check has failed only because rsp is on a foreign stack: see foreign.s.
.macro stay_unless_on segment, base
    cmp rsp, [\segment + \base]
    jb __stacklet_stay
.endm

// Nothing proves a process, and gold's --gc-sections refuses a note about a function that it drops.
.purgem stacklet_note
.macro stacklet_note kind, bytes
.endm
