/* A flat image has no use for unwind tables. */
SECTIONS {
    /DISCARD/ : { *(.eh_frame .eh_frame_hdr .gcc_except_table*) }
}

INCLUDE headcrash.ld
