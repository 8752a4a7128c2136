//! What examples/port-rust needs besides, if it is built for Linux's target.

core::arch::global_asm!(
    ".globl memcpy, memmove, memset, rust_eh_personality, _Unwind_Resume",
    "memmove: cmp rdi, rsi; jbe memcpy",
    "mov rax, rdi; mov rcx, rdx; lea rdi, [rdi + rdx - 1]; lea rsi, [rsi + rdx - 1]",
    "std; rep movsb; cld; ret",
    "memcpy: mov rax, rdi; mov rcx, rdx; rep movsb; ret",
    "memset: mov eax, esi; mov rcx, rdx; mov rdx, rdi; rep stosb; mov rax, rdx; ret",
    "rust_eh_personality: _Unwind_Resume: ud2",
);
