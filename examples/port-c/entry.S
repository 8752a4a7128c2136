/* QEMU enters here in 32-bit mode, through the PVH note, and this goes on to main in 64-bit mode. */
#define KERNEL_BASE 0xffffffff80000000
#define PHYSICAL(symbol) (symbol - KERNEL_BASE)

#define PRESENT_WRITABLE 0x3
#define USER 0x4
#define HUGE 0x80

    .section .note.pvh, "a", @note
    .balign 4
    .long 4, 8, 18
    .asciz "Xen"
    .quad PHYSICAL(start32)

    .text
    .code32
    .globl start32
start32:
    mov $PHYSICAL(top_table), %eax
    mov %eax, %cr3
    mov $0x20, %eax /* physical address extension */
    mov %eax, %cr4
    mov $0xc0000080, %ecx
    rdmsr
    or $0x101, %eax /* long mode, and syscall */
    wrmsr
    mov %cr0, %eax
    or $0x80000000, %eax
    mov %eax, %cr0
    lgdt PHYSICAL(boot_gdt_pointer)
    ljmp $8, $PHYSICAL(start64)

    .code64
start64:
    movabs $in_upper_half, %rax
    jmp *%rax

    .globl in_upper_half
in_upper_half:
    mov $boot_stack_top, %rsp
    xor %eax, %eax
    .irp segment, %ds, %es, %ss, %fs, %gs
        mov %eax, \segment
    .endr
    call stacklet_boot
    call main
    ud2

    .data
    .balign 4096
top_table:
    .quad PHYSICAL(low_table) + PRESENT_WRITABLE + USER
    .fill 510, 8
    .quad PHYSICAL(high_table) + PRESENT_WRITABLE
low_table:
    .quad PHYSICAL(low_pages) + PRESENT_WRITABLE + USER
    .fill 511, 8
high_table:
    .fill 510, 8
    .quad PHYSICAL(kernel_pages) + PRESENT_WRITABLE
    .quad 0
/* The first 2 MiB for the code above, and the next for the user's program. */
low_pages:
    .quad PRESENT_WRITABLE + HUGE
    .quad 0x200000 + PRESENT_WRITABLE + HUGE + USER
    .fill 510, 8
kernel_pages:
    .set address, 0
    .rept 512
        .quad address + PRESENT_WRITABLE + HUGE
        .set address, address + 0x200000
    .endr

boot_gdt:
    .quad 0, 0x00af9a000000ffff
boot_gdt_pointer:
    .word 15
    .long PHYSICAL(boot_gdt)

    .bss
    .balign 16
    .zero 16384
boot_stack_top:
