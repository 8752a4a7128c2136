// The macros that the runtime's own assembly is written with.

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

// Has Rust serve a request, as service.s shows. Nothing may have been pushed since rbp was set,
// for the saved rbp and the return address are the request's last two words. The answer is at
// [rbp - 16]. Clobbers r10 and r11.
.macro request kind, a, b
    push \b
    push \a
    push \kind
    mov r10, rsp
    call __stacklet_on_system_stack
.endm

// Jumps if rsp is on a *foreign* stack: one that the program made itself, as a coroutine library in
// assembly does. Checks there fail by chance. A split would hang the coroutine's frames on the
// thread's chain, and after the next switch, returns would come in the wrong order.
.macro unless_on_segment segment, label
    cmp rsp, \segment
    ja \label
    cmp rsp, [\segment + {base}]
    jb \label
.endm
