/* A boot sector. Through the BIOS, it reads the next sector and prints its text, with a key in
   place of each question mark. Then it ends the run. */
    .code16
    .global start
start:
    xor %ax, %ax
    mov %ax, %ds
    mov %ax, %es
    mov $0x0201, %ax /* read one sector from drive DL */
    mov $0x0002, %cx
    xor %dh, %dh
    mov $0x7E00, %bx
    int $0x13
    jc end

    mov %bx, %si
    xor %bx, %bx
next:
    lodsb
    test %al, %al
    jz end
    cmp $'?', %al
    jne print
    xor %ah, %ah
    int $0x16
print:
    mov $0x0E, %ah
    int $0x10
    jmp next

end:
    setc %al
    out %al, $0xF4

    .org 510
    .word 0xAA55
