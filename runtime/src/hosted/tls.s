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

// Leaves __morestack if the check has failed only because rsp is on a foreign stack: see foreign.s.
.macro stay_unless_on segment, base
    cmp rsp, [\segment + \base]
    jb __stacklet_stay
.endm

// Nothing proves a process, and gold's --gc-sections refuses a note about a function that it drops.
.purgem stacklet_note
.macro stacklet_note kind, bytes
.endm
