// Both ways in, up to the first checked function.

.set .Lboot_stack_bytes, 65536
.set .Lboot_reserve, 1024
.set .Lpresent_writable, 0x3
.set .Lhuge_page, 0x80

// The bootloader jumps here in long mode, with a BootInfo in rdi.
stacklet_function __stacklet_loader_entry
    .cfi_undefined rip
    stacklet_switch .Lboot_reserve
    lea rsp, [rip + .Lboot_stack + .Lboot_stack_bytes]
    call __stacklet_boot_prepare
    call _start
    ud2
stacklet_end __stacklet_loader_entry

// The 32-bit code below jumps here, with the physical address of the PVH start info in edi.
stacklet_function __stacklet_direct_entry
    .cfi_undefined rip
    stacklet_switch .Lboot_reserve
    lea rsp, [rip + .Lboot_stack + .Lboot_stack_bytes]
    mov edi, edi
    call __stacklet_boot_prepare
    call {boot_info}
    mov rdi, rax
    call _start
    ud2
stacklet_end __stacklet_direct_entry

// Gives the boot stack a TCB, so that checks work. Keeps rdi.
stacklet_function __stacklet_boot_prepare
    call __stacklet_enable_cpu_features
    lea rax, [rip + .Lboot_tcb]
    mov [rax], rax
    lea rcx, [rip + .Lboot_stack + .Lboot_reserve]
    mov [rax + {tcb_limit}], rcx
    wrfsbase rax
    ret
stacklet_end __stacklet_boot_prepare

// Turns on what compiled code takes for granted. Clobbers rax, rcx, rdx and rsi.
stacklet_function __stacklet_enable_cpu_features
    mov rax, cr0
    and rax, ~((1 << 2) | (1 << 3) | (3 << 29))     // no x87 emulation or traps; caches on
    or rax, (1 << 1) | (1 << 5) | (1 << 16)         // native x87 errors; read-only pages hold
    mov cr0, rax
    mov rax, cr4
    or rax, (1 << 9) | (1 << 10) | (1 << 16) | (1 << 18)    // SSE, its faults, FSGSBASE, XSAVE
    mov cr4, rax
    mov rsi, rbx
    mov eax, 0xd
    xor ecx, ecx
    cpuid
    mov rbx, rsi
    and eax, 0x7                                    // x87, SSE and AVX state, as far as present
    xor ecx, ecx
    xor edx, edx
    xsetbv
    fninit
    ret
stacklet_end __stacklet_enable_cpu_features

// QEMU's -kernel finds the 32-bit entry through this note.
.pushsection .note.pvh, "a", @note
    .p2align 2
    .long 4, 8, 18
    .asciz "Xen"
    .quad .Lpvh_entry - {virtual_base}
.popsection

// Runs once, at its physical address, with paging off and the start info in ebx. It is kept out of
// the text so that no tool decodes it as 64-bit code.
.pushsection .rodata.stacklet.pvh, "aR", @progbits
.code32
.Lpvh_entry:
    mov edi, ebx
    lgdt [.Lboot_gdt_pointer - {virtual_base}]
    mov eax, cr4
    or eax, 1 << 5                                  // PAE
    mov cr4, eax
    mov eax, offset .Lboot_pml4 - {virtual_base}
    mov cr3, eax
    mov ecx, 0xc0000080                             // EFER
    rdmsr
    or eax, 1 << 8                                  // long mode
    wrmsr
    mov eax, cr0
    or eax, 1 << 31                                 // paging
    mov cr0, eax
    .byte 0xea                                      // far jump
    .long .Llong_mode - {virtual_base}
    .short 8
.code64
.Llong_mode:
    movabs rax, offset __stacklet_direct_entry
    jmp rax

    .p2align 3
.Lboot_gdt:
    .quad 0, 0x00af9b000000ffff
.Lboot_gdt_pointer:
    .short 15
    .long .Lboot_gdt - {virtual_base}
.popsection

// The first 512 GiB at address 0 and at the physical memory offset, and the first GiB under the
// image's addresses.
.pushsection .data.stacklet.boot_tables, "aw", @progbits
    .p2align 12
.Lboot_pml4:
    .quad .Lphysical_memory - {virtual_base} + .Lpresent_writable
    .zero 255 * 8
    .quad .Lphysical_memory - {virtual_base} + .Lpresent_writable
    .zero 254 * 8
    .quad .Limage_memory - {virtual_base} + .Lpresent_writable
.Lphysical_memory:
    .rept 512
        .quad (\+ << 30) + .Lhuge_page + .Lpresent_writable
    .endr
.Limage_memory:
    .zero 510 * 8
    .quad .Lhuge_page + .Lpresent_writable, 0
.popsection

.pushsection .bss.stacklet.boot_stack, "aw", @nobits
    .p2align 4
.Lboot_tcb:
    .zero {tcb_bytes}
.Lboot_stack:
    .zero .Lboot_stack_bytes
.popsection
