// The memory functions that compilers call unasked. They are frameless, so they fit any reserve,
// and weak, so a program may bring its own. `rep movsb` would be shorter, but is slow under QEMU.

.macro string_function name
    .pushsection .text.\name, "ax", @progbits
    .p2align 4
    .weak \name
    .type \name, @function
\name:
    .cfi_startproc
.endm

.macro string_alias name, original
    .weak \name
    .type \name, @function
    .set \name, \original
.endm

// Moves from one to two units by copying the first and the last, which may overlap.
.macro move_ends first, last, bytes
    mov \first, [rsi]
    mov \last, [rsi + rdx - \bytes]
    mov [rdi], \first
    mov [rdi + rdx - \bytes], \last
    ret
.endm

string_function memmove
    mov rax, rdi
    cmp rdx, 16
    jb .Lmove_under_16
    // Both ends are read first and written last, so the loops need not be exact.
    movups xmm0, [rsi]
    movups xmm1, [rsi + rdx - 16]
    cmp rdx, 32
    jbe .Lmove_ends
    mov rcx, rdi
    sub rcx, rsi
    cmp rcx, rdx
    lea r8, [rdx - 16]
    jb .Lmove_backward
    mov ecx, 16
.Lmove_forward:
    movups xmm2, [rsi + rcx]
    movups [rdi + rcx], xmm2
    add rcx, 16
    cmp rcx, r8
    jb .Lmove_forward
    jmp .Lmove_ends
.Lmove_backward:
    movups xmm2, [rsi + r8 - 16]
    movups [rdi + r8 - 16], xmm2
    sub r8, 16
    cmp r8, 16
    ja .Lmove_backward
.Lmove_ends:
    movups [rdi], xmm0
    movups [rdi + rdx - 16], xmm1
    ret
.Lmove_under_16:
    cmp edx, 8
    jb .Lmove_under_8
    move_ends rcx, r8, 8
.Lmove_under_8:
    cmp edx, 4
    jb .Lmove_under_4
    move_ends ecx, r8d, 4
.Lmove_under_4:
    cmp edx, 1
    jb .Lmoved
    je .Lmove_one
    move_ends cx, r8w, 2
.Lmove_one:
    mov cl, [rsi]
    mov [rdi], cl
.Lmoved:
    ret
stacklet_end memmove
string_alias memcpy, memmove

string_function memset
    mov rax, rdi
    cmp rdx, 16
    jb .Lset_bytes
    movzx ecx, sil
    imul ecx, ecx, 0x01010101
    movd xmm0, ecx
    pshufd xmm0, xmm0, 0
    sub rdx, 16
.Lset_16:
    movups [rdi + rdx], xmm0
    sub rdx, 16
    ja .Lset_16
    movups [rdi], xmm0
    ret
.Lset_byte:
    mov [rdi + rdx], sil
.Lset_bytes:
    sub rdx, 1
    jae .Lset_byte
    ret
stacklet_end memset

string_function memcmp
    xor ecx, ecx
.Lcompare_8:
    lea r8, [rcx + 8]
    cmp r8, rdx
    ja .Lcompare_bytes
    mov rax, [rdi + rcx]
    cmp rax, [rsi + rcx]
    jne .Lcompare_bytes
    mov rcx, r8
    jmp .Lcompare_8
.Lcompare_byte:
    movzx eax, byte ptr [rdi + rcx]
    movzx r8d, byte ptr [rsi + rcx]
    inc rcx
    sub eax, r8d
    jnz .Lcompared
.Lcompare_bytes:
    cmp rcx, rdx
    jb .Lcompare_byte
    xor eax, eax
.Lcompared:
    ret
stacklet_end memcmp
string_alias bcmp, memcmp

string_function strlen
    mov rax, -1
.Llength_byte:
    inc rax
    cmp byte ptr [rdi + rax], 0
    jne .Llength_byte
    ret
stacklet_end strlen

// The precompiled `core` and `alloc` name the unwinder, and so does C with -fexceptions. Only a
// program with `std` has one. In any other, the linker script gives its names to this.
string_function __stacklet_no_unwinder
    ud2
stacklet_end __stacklet_no_unwinder
