// Where the other CPUs start. smp.rs copies this to low memory, and fills in the page table.

.pushsection .rodata.stacklet.trampoline, "a", @progbits
.globl __stacklet_trampoline, __stacklet_trampoline_page_table, __stacklet_trampoline_end
.code16
__stacklet_trampoline:
    cli
    xor ax, ax
    mov ds, ax
    lgdt [.Ltrampoline_gdt_pointer_at]
    mov eax, 1 << 5                                 // PAE
    mov cr4, eax
    mov eax, dword ptr [.Ltrampoline_page_table_at]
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
.code64
.Ltrampoline_long:
    movabs rax, offset {cpu_entry}
    jmp rax
.Ltrampoline_gdt:
    .quad 0, 0x00af9b000000ffff
.Ltrampoline_gdt_pointer:
    .short 15
    .long {trampoline} + .Ltrampoline_gdt - __stacklet_trampoline
__stacklet_trampoline_page_table:
    .long 0
__stacklet_trampoline_end:
.set .Ltrampoline_gdt_pointer_at, {trampoline} + .Ltrampoline_gdt_pointer - __stacklet_trampoline
.set .Ltrampoline_page_table_at, {trampoline} + __stacklet_trampoline_page_table - __stacklet_trampoline
.popsection
