/* A position-independent image, linked at 0. QEMU puts it at 1 MiB, and src/loader.s moves it on to
   the upper half. It knows nothing of split stacks. */
ENTRY(kernel_main)

PHDRS {
    image PT_LOAD FILEHDR PHDRS AT(0x100000);
    note PT_NOTE;
}

SECTIONS {
    . = SIZEOF_HEADERS;
    .note : AT(0x100000 + SIZEOF_HEADERS) { KEEP(*(.note.pvh)) } :image :note
    .text : {
        . = ALIGN(4096);
        KEEP(*(.text.loader))
        *(.text .text.*)
    } :image
    .rodata : { *(.rodata .rodata.*) }
    .rela.dyn : {
        relocations = .;
        *(.rela.*)
        relocations_end = .;
    }
    . = ALIGN(4096);
    .data : { *(.data .data.*) }
    .got : { *(.got) }
    .bss : { *(.bss .bss.*) }
    /DISCARD/ : { *(.eh_frame .eh_frame_hdr) }
}
