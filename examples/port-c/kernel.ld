/* Loaded at 1 MiB, and run in the top 2 GiB. It knows nothing of split stacks. */
ENTRY(start32)

SECTIONS {
    . = 0xffffffff80100000;
    .text : AT(0x100000) { *(.text) *(.text.*) }
    .note : { KEEP(*(.note.pvh)) }
    .rodata : { *(.rodata .rodata.*) }
    . = ALIGN(4096);
    .data : { *(.data .data.*) }
    .bss : { *(.bss .bss.*) }
    /DISCARD/ : { *(.eh_frame .note.gnu.*) }
}
