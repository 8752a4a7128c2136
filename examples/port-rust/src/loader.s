// Stands in for a bootloader, so that QEMU can boot the image by itself. Like any other, it turns on
// 64-bit mode, maps the image where it likes, applies its relocations, and calls its ELF entry.

.set LOADED, 0x100000           // the image's physical address
.set HERE, LOADED + 0x1000      // this code's; see kernel.ld
.set TABLES, 0x70000            // three pages of page tables, and a stack for this code below them
.set MAPPED, 0xffff800000000000 // where the first GiB of memory appears

.pushsection .note.pvh, "a", @note
    .balign 4
    .long 4, 8, 18
    .asciz "Xen"
    .quad HERE
.popsection

.pushsection .text.loader, "ax"
.code32
loader:
    cld
    mov $TABLES, %edi
    mov $3 * 1024, %ecx
    xor %eax, %eax
    rep stosl
    movl $TABLES + 0x1003, TABLES
    movl $TABLES + 0x1003, TABLES + 256 * 8
    movl $TABLES + 0x2003, TABLES + 0x1000
    mov $0x83, %eax // present, writable, 2 MiB
1:  mov %eax, TABLES + 0x2000(, %ecx, 8)
    add $0x200000, %eax
    inc %ecx
    cmp $512, %ecx
    jb 1b

    mov $TABLES, %eax
    mov %eax, %cr3
    mov $0x20, %eax // physical address extension
    mov %eax, %cr4
    mov $0xc0000080, %ecx
    rdmsr
    or $0x100, %eax // long mode
    wrmsr
    mov %cr0, %eax
    or $0x80000000, %eax
    mov %eax, %cr0
    lgdt HERE + (.Lgdt_pointer - loader)
    ljmp $8, $HERE + (.Llong_mode - loader)

.code64
.Llong_mode:
    movabs $MAPPED + LOADED, %rbx
    lea relocations(%rip), %rsi
    lea relocations_end(%rip), %rdi
    jmp 3f
2:  mov (%rsi), %rax
    mov 16(%rsi), %rdx
    add %rbx, %rdx
    mov %rdx, (%rbx, %rax)
    add $24, %rsi
3:  cmp %rdi, %rsi
    jb 2b

    movabs $MAPPED + TABLES, %rsp
    add 24(%rbx), %rbx // the entry, from the ELF header
    call *%rbx
    ud2

    .balign 8
.Lgdt:
    .quad 0, 0x00af9b000000ffff
.Lgdt_pointer:
    .word 15
    .long HERE + (.Lgdt - loader)
.popsection
