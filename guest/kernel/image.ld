/* One flat image, which the Multiboot header's address fields describe. */
ENTRY(boot)
EXTERN(boot)

SECTIONS {
    . = 1M; /* IMAGE_BASE in ring0.s */
    .boot : { KEEP(*(.boot)) }
    .text : { *(.text .text.*) }
    .rodata : { *(.rodata .rodata.*) }
    .data : ALIGN(4K) { *(.got .got.*) *(.data .data.*) }
    image_file_end = .;
    .bss (NOLOAD) : { *(.bss .bss.*) *(COMMON) }
    image_end = .;

    /DISCARD/ : { *(.eh_frame .eh_frame_hdr .gcc_except_table* .note .note.* .comment) }
}
