// Both ways in, up to the first checked function.

.set .Lboot_stack_bytes, 65536
.set .Lboot_reserve, 1024
.set .Lpresent_writable, {present_writable}
.set .Lhuge_page, {huge_page}
.set .Lserial_port, 0x3f8
.set .Lqemu_exit_port, 0xf4

// Jumps to `lacking` unless CPUID's `leaf` has `bit` set in `register`. Clobbers eax to edx.
.macro stacklet_require leaf, register, bit, lacking
    // Asked for a leaf beyond its last, an Intel CPU answers with the bits of another.
    mov eax, \leaf & 0x80000000
    cpuid
    cmp eax, \leaf
    jb \lacking
    mov eax, \leaf
    xor ecx, ecx
    cpuid
    bt \register, \bit
    jnc \lacking
.endm

.macro stacklet_serial_set offset, value
    mov dx, .Lserial_port + \offset
    mov al, \value
    out dx, al
.endm

// Prints the C string at esi or rsi, and halts. It needs no stack, and assembles in either mode.
.macro stacklet_print_and_halt
    stacklet_serial_set 3, 0x80                     // the next two set the divisor:
    stacklet_serial_set 0, 1                        // 115,200 baud
    stacklet_serial_set 1, 0
    stacklet_serial_set 3, 0x03                     // 8 bits, no parity
.Lnext_byte\@:
    mov dx, .Lserial_port + 5
    in al, dx
    test al, 1 << 6                                 // has the last byte left?
    jz .Lnext_byte\@
    lodsb
    test al, al
    jz .Lhalt\@
    mov dx, .Lserial_port
    out dx, al
    jmp .Lnext_byte\@
.Lhalt\@:
    out .Lqemu_exit_port, al                        // or `stacklet run` would wait for ever
    cli
    hlt
    jmp .Lhalt\@
.endm

.pushsection .rodata.stacklet.refusals, "a", @progbits
.irp feature, SSE2, XSAVE, FSGSBASE
.Lno_\feature\()_line:
    .asciz "stacklet: this CPU lacks \feature; give QEMU -cpu max\n"
.endr
.Lno_long_mode_line:
    .asciz "stacklet: this CPU lacks 64-bit mode; run qemu-system-x86_64 with -cpu max\n"
.Lno_room_line:
    .asciz "stacklet: the image does not fit in memory; give QEMU a larger -m\n"
.popsection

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

// Checks the CPU, and gives the boot stack a TCB so that checked code can run. Keeps rdi.
stacklet_function __stacklet_boot_prepare
    cld                                             // no loader promises it, and memcpy needs it
    // There is no IDT yet, so turning on a missing feature would reset the machine without a word.
    stacklet_require 1, edx, 26, .Lno_SSE2
    stacklet_require 1, ecx, 26, .Lno_XSAVE
    stacklet_require 7, ebx, 0, .Lno_FSGSBASE
    call __stacklet_enable_cpu_features
    lea rax, [rip + .Lboot_tcb]
    mov [rax], rax
    lea rcx, [rip + .Lboot_stack + .Lboot_reserve]
    mov [rax + {tcb_limit}], rcx
    wrfsbase rax
    ret
.irp feature, SSE2, XSAVE, FSGSBASE
.Lno_\feature:
    lea rdi, [rip + .Lno_\feature\()_line]
    jmp __stacklet_boot_refuse
.endr
stacklet_end __stacklet_boot_prepare

// Prints the C string in rdi, and halts.
stacklet_function __stacklet_boot_refuse
    mov rsi, rdi
    stacklet_print_and_halt
stacklet_end __stacklet_boot_refuse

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
    cld
    stacklet_require 0x80000001, edx, 29, .Lno_long_mode
    // QEMU loads as much of an image as fits, and says nothing of the rest. The boot stack may be
    // in that rest, so see first whether the last word takes a write.
    mov ecx, offset __stacklet_image_end - 4 - {virtual_base}
    mov eax, [ecx]
    not dword ptr [ecx]
    cmp eax, [ecx]
    mov [ecx], eax
    je .Lno_room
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
.Lno_long_mode:
    mov esi, offset .Lno_long_mode_line - {virtual_base}
    jmp .Lrefuse
.Lno_room:
    mov esi, offset .Lno_room_line - {virtual_base}
.Lrefuse:
    stacklet_print_and_halt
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

// The first 512 GiB at address 0 and at the physical memory offset, and the first 2 GiB under the
// image's addresses: no larger image links. The first 4 GiB are in 2 MiB pages, which every CPU
// has. The rest are in 1 GiB pages, which pvh.rs replaces before use if this CPU lacks them.
.pushsection .data.stacklet.boot_tables, "aw", @progbits
    .p2align 12
.Lboot_pml4:
    .quad __stacklet_boot_gibibytes - {virtual_base} + .Lpresent_writable
    .zero 255 * 8
    .quad __stacklet_boot_gibibytes - {virtual_base} + .Lpresent_writable
    .zero 254 * 8
    .quad .Limage_memory - {virtual_base} + .Lpresent_writable
.globl __stacklet_boot_gibibytes
__stacklet_boot_gibibytes:
    .rept 512
        .if \+ < {low_gibibytes}
            .quad .Llow_memory + (\+ << 12) - {virtual_base} + .Lpresent_writable
        .else
            .quad (\+ << 30) + .Lhuge_page + .Lpresent_writable
        .endif
    .endr
.Limage_memory:
    .zero 510 * 8
    .rept 2
        .quad .Llow_memory + (\+ << 12) - {virtual_base} + .Lpresent_writable
    .endr
.Llow_memory:
    .rept {low_gibibytes} * 512
        .quad (\+ << 21) + .Lhuge_page + .Lpresent_writable
    .endr
.popsection

.pushsection .bss.stacklet.boot_stack, "aw", @nobits
    .p2align 4
.Lboot_tcb:
    .zero {tcb_bytes}
.Lboot_stack:
    .zero .Lboot_stack_bytes
.popsection
