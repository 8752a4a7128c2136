// Where the other CPUs start. smp.rs copies this to low memory.

.pushsection .rodata.stacklet.trampoline, "a", @progbits
.globl __stacklet_trampoline, __stacklet_trampoline_ticket, __stacklet_trampoline_end
.p2align 1
.code16
__stacklet_trampoline:
    cli
    xor ax, ax
    mov ds, ax
    lock btr word ptr [.Ltrampoline_ticket_at], 0
    jnc .Ltrampoline_too_late
    lgdt [.Ltrampoline_gdt_pointer_at]
    mov eax, 1 << 5                                 // PAE
    mov cr4, eax
    mov eax, {page_table}
    mov cr3, eax
    mov ecx, 0xc0000080                             // EFER
    rdmsr
    or eax, (1 << 8) | (1 << 11)                    // long mode, no-execute
    wrmsr
    mov eax, cr0
    or eax, (1 << 31) | 1                           // paging and protection at once
    mov cr0, eax
    .byte 0xea                                      // far jump
    .short {trampoline} + .Ltrampoline_long - __stacklet_trampoline
    .short 8
.Ltrampoline_too_late:
    hlt
    jmp .Ltrampoline_too_late
.code64
.Ltrampoline_long:
    movabs rax, offset {cpu_entry}
    jmp rax
.Ltrampoline_gdt:
    .quad 0, 0x00af9b000000ffff
.Ltrampoline_gdt_pointer:
    .short 15
    .long {trampoline} + .Ltrampoline_gdt - __stacklet_trampoline
    .p2align 1
__stacklet_trampoline_ticket:
    .short 0
__stacklet_trampoline_end:
.set .Ltrampoline_gdt_pointer_at, {trampoline} + .Ltrampoline_gdt_pointer - __stacklet_trampoline
.set .Ltrampoline_ticket_at, {trampoline} + __stacklet_trampoline_ticket - __stacklet_trampoline
.popsection
