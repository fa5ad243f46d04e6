/* The Multiboot header, and a stack for C. */
    .text
    .balign 4
    .long 0x1BADB002, 0, -0x1BADB002

    .global _start
_start:
    mov $stack_top, %esp
    call main

    .bss
    .skip 8192
stack_top:

    .section .note.GNU-stack, "", @progbits
