/* Every kernel's entry point and boot header. Define MULTIBOOT, MULTIBOOT_2, PVH or PLAIN. */

#ifdef MULTIBOOT
#ifdef FLAT
#define FLAGS 0x10003 /* aligned modules, memory sizes, address fields */
#elif defined VIDEO
#define FLAGS 0x00007 /* also a video mode */
#else
#define FLAGS 0x00003
#endif
    .section .header, "a"
header:
    .long 0x1BADB002, FLAGS, -(0x1BADB002 + FLAGS)
    .long header, header, data_end, image_end, start
    .long 0, 0, 0, 32 /* graphics of any size, with 32 bits a pixel */
#endif

#ifdef MULTIBOOT_2
    .section .header, "a"
    .balign 8
    .long 0xE85250D6, 0, 24, -(0xE85250D6 + 24)
    .long 0, 8 /* the end tag */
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
