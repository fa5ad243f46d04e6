/* One segment, which the Multiboot header's address fields describe. It boots as ELF or flat. */
ENTRY(boot)
/* `memcpy` brings in libc.s, though the host's C library may be linked too. */
EXTERN(boot memcpy)

PHDRS {
    image PT_LOAD;
    tls PT_TLS;
}

SECTIONS {
    . = 1M; /* IMAGE_BASE in ring0.s */
    .boot : { KEEP(*(.boot)) } :image
    .text : { *(.text .text.*) }
    .rodata : { *(.rodata .rodata.*) *(.gcc_except_table*) }
    .eh_frame : { KEEP(*(.eh_frame)) }

    /* There is one thread, so it uses the template in place. The block ends at the thread pointer. */
    .tdata : ALIGN(4K) { *(.tdata .tdata.*) *(.tbss .tbss.*) . = ALIGN(4K); } :image :tls
    .data : ALIGN(4K) {
        thread_pointer = .;
        QUAD(thread_pointer)
        *(.data .data.*)
    } :image
    .got : { *(.got) }

    /* Linkers put the sections that are not named here before an assignment to the dot. */
    . = .;
    image_file_end = .;
    .bss (NOLOAD) : { *(.bss .bss.*) *(.dynbss) *(COMMON) }
    image_end = .;

    /DISCARD/ : { *(.note .note.* .comment) }
}
