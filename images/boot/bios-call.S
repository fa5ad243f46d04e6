// A Multiboot kernel that drops to real mode and calls the BIOS. Its exit code is 0 if INT 15h
// refuses a memory map and INT 12h gives 639 KiB, and otherwise the number of the check that failed.
    .intel_syntax noprefix
    .set MAGIC, 0x1BADB002
    .set HAS_ADDRESSES, 1 << 16
    .globl start

header:
    .long MAGIC, HAS_ADDRESSES, -(MAGIC + HAS_ADDRESSES)
    .long header, header, 0, 0, start

    .code32
start:
    lgdt gdt_pointer
    lidt vectors
    ljmp 8, offset narrow

    .code16
narrow:
    mov ax, 16
    mov ss, ax
    mov eax, cr0
    and al, ~1
    mov cr0, eax
    ljmp 0, offset real
real:
    xor ax, ax
    mov ss, ax
    mov esp, offset header

    mov bl, 1
    mov eax, 0xE820
    clc
    int 0x15
    jnc end
    inc bl
    cmp ah, 0x86
    jne end
    inc bl
    int 0x12
    cmp ax, 639
    jne end
    mov bl, 0
end:
    mov al, bl
    out 0xF4, al

gdt:
    .quad 0, 0x00009B000000FFFF, 0x000093000000FFFF
gdt_pointer:
    .word 23
    .long gdt
vectors:
    .word 0x3FF
    .long 0
