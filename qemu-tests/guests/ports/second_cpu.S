/* Where the second CPU starts, in 16-bit mode, once this is copied to START. */
#define START 0x8000
#define COPIED(label) (START + label - second_cpu)

    .text
    .code16
    .globl second_cpu, second_cpu_tables, second_cpu_end
second_cpu:
    xor %ax, %ax
    mov %ax, %ds
    lgdtl COPIED(gdt_pointer)
    mov $0x20, %eax
    mov %eax, %cr4
    mov COPIED(second_cpu_tables), %eax
    mov %eax, %cr3
    mov $0xc0000080, %ecx
    rdmsr
    or $0x100, %eax
    wrmsr
    mov $0x80000011, %eax
    mov %eax, %cr0
    ljmpl $8, $COPIED(long_mode)

    .code64
long_mode:
    mov $stack_top, %rsp
    mov $second_main, %rax
    call *%rax

    .balign 8
gdt:
    .quad 0, 0x00af9b000000ffff
gdt_pointer:
    .word 15
    .long COPIED(gdt)
second_cpu_tables:
    .long 0
second_cpu_end:

    .bss
    .balign 16
    .zero 16384
stack_top:
