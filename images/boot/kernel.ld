/* Loaded at 1 MiB, and linked OFFSET bytes above that. */
ENTRY(start)
SECTIONS {
    . = OFFSET + 1M;
    .text : AT(1M) { *(.header) *(.text .text.*) *(.rodata .rodata.*) }
    .note : { *(.note.pvh) }
    .data : { *(.data .data.*) }
    data_end = .;
    .bss : { *(.bss .bss.*) }
    image_end = .;
    /DISCARD/ : { *(.eh_frame .comment .note.gnu.*) }
}
