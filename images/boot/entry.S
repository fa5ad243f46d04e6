/* The probe kernel's entry point and boot header. Define MULTIBOOT, PVH or PLAIN. */

#ifdef MULTIBOOT
#ifdef FLAT
#define FLAGS 0x10003 /* aligned modules, memory sizes, address fields */
#else
#define FLAGS 0x00003
#endif
    .section .header, "a"
header:
    .long 0x1BADB002, FLAGS, -(0x1BADB002 + FLAGS)
    .long header, header, data_end, image_end, start
#endif

#ifdef PVH
    .section .note.pvh, "a", @note
    .balign 4
    .long 4, 4, 18
    .asciz "Xen"
    .long start
#endif

    .text
    .global start
start:
#ifdef PLAIN
    mov %rsi, %rdi
    call from_zero_page
#else
    mov $stack_top, %esp
    push %ebx
    push %eax
#ifdef PVH
    call from_pvh
#else
    call from_multiboot
#endif
#endif

    .bss
    .balign 16
    .skip 16384
stack_top:

    .section .note.GNU-stack, "", @progbits
