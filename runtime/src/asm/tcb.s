// In a kernel, the running thread's Stack is in its TCB. A process has hosted/tls.s instead.

.macro stack_load op, register, field
    \op \register, fs:[.Lstacklet_tcb_stack + \field]
.endm

.macro stack_store op, size, field, value
    \op \size ptr fs:[.Lstacklet_tcb_stack + \field], \value
.endm

// Marks a function that an unwinder may pass. Here there is nothing to tell it.
.macro stacklet_personality
.endm

// A process has its own way with a foreign stack, and one more way in: hosted/foreign.s and cross.s.
.macro stay_unless_on segment, base
.endm
.macro host_entries operands:vararg
.endm

// The link step fills these sections. A linker script can give them a size, but without an input
// section they would get neither the right to be executed nor a place in memory.
.pushsection .stacklet.thunks, "ax", @progbits
.popsection
.pushsection .stacklet.unwind, "a", @progbits
.popsection
