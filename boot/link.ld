/* A Stacklet image: linked in the top 2 GiB, and loaded at 2 MiB by a direct boot. Sections with
   different rights never share a page, or the bootloader halts without a word. The link step
   defines __stacklet_thunk_bytes and __stacklet_unwind_bytes, and fills those sections. */
ENTRY(__stacklet_loader_entry)

__stacklet_virtual_base = 0xffffffff80000000;

PROVIDE(_Unwind_Resume = __stacklet_no_unwinder);
PROVIDE(rust_eh_personality = __stacklet_no_unwinder);
PROVIDE(__gcc_personality_v0 = __stacklet_no_unwinder);

SECTIONS {
    . = __stacklet_virtual_base + 2M;

    .text : AT(2M) {
        __stacklet_image_start = .;
        __stacklet_text_start = .;
        *(.text.stacklet .text.stacklet.*)
        __stacklet_text_end = .;
        __stacklet_cold_start = .;
        *(.text.unlikely .text.unlikely.*)
        __stacklet_cold_end = .;
        *(.text .text.* .ltext .ltext.*)
    }
    .iplt : { *(.iplt) }
    .stacklet.thunks : ALIGN(16) {
        __stacklet_thunks_start = .;
        KEEP(*(.stacklet.thunks))
        . += MAX(__stacklet_thunk_bytes, SIZEOF(.text) / 16);
        __stacklet_thunks_end = .;
    } =0xcccccccc

    .rodata : ALIGN(4K) {
        __stacklet_read_only_start = .;
        /* The template of each thread's __thread variables: address, bytes, size, alignment. */
        __stacklet_tls = .;
        QUAD(ADDR(.tdata))
        QUAD(SIZEOF(.tdata))
        QUAD(ADDR(.tbss) + SIZEOF(.tbss) - ADDR(.tdata))
        QUAD(MAX(ALIGNOF(.tdata), ALIGNOF(.tbss)))
        /* Whether an object asks for executable stacks. The link step defines it. */
        __stacklet_executable_stacks = .;
        QUAD(__stacklet_wants_executable_stacks)
        *(.rodata .rodata.* .lrodata .lrodata.* .gcc_except_table .gcc_except_table.*)
    }
    .rela.dyn : { *(.rela.dyn .rela.iplt) }
    .note.pvh : { KEEP(*(.note.pvh)) }
    .bootloader-config : { KEEP(*(.bootloader-config)) }
    .eh_frame : { KEEP(*(.eh_frame)) }
    .llvm_stackmaps : { KEEP(*(.llvm_stackmaps)) }
    .stacklet.unwind : ALIGN(8) {
        __stacklet_unwind_start = .;
        KEEP(*(.stacklet.unwind))
        . += MAX(__stacklet_unwind_bytes, 3 * SIZEOF(.eh_frame) + 2 * SIZEOF(.llvm_stackmaps));
        __stacklet_unwind_end = .;
    }

    . = ALIGN(4K);
    __stacklet_writable_start = .;
    .tdata : { *(.tdata .tdata.*) }
    .tbss : { *(.tbss .tbss.* .tcommon) }
    /* Rust makes its constructor tables read-only. As sections of their own they would have other
       rights than the data on their page. */
    .data : ALIGN(8) {
        __init_array_start = .;
        KEEP(*(.preinit_array))
        KEEP(*(SORT_BY_INIT_PRIORITY(.init_array.*) .init_array))
        __init_array_end = .;
        __fini_array_start = .;
        KEEP(*(SORT_BY_INIT_PRIORITY(.fini_array.*) .fini_array))
        __fini_array_end = .;
        *(.data .data.* .ldata .ldata.*)
    }
    .got : { *(.got .got.plt) }
    .bss : { *(.bss .bss.* .lbss .lbss.* COMMON) }
    __stacklet_image_end = ALIGN(4K);

    .stacklet.proof 0 : AT(0) { KEEP(*(.stacklet.proof)) }
    /DISCARD/ : { *(.note.gnu.* .comment) }
}
