/* A boot sector with its own polling IDE driver. It reads sectors 1 to 299 of the primary master,
   and tries each one twice. It exits with code 1 if both tries fail. */
    .code16
    .global start
start:
    cli
    xor %ax, %ax
    mov %ax, %es
    mov $1, %bx

sector:
    mov $2, %si
try:
    mov $0x1F6, %dx
    mov $0xE0, %al
    out %al, %dx
    mov $0x1F2, %dx
    mov $1, %al
    out %al, %dx
    inc %dx
    mov %bl, %al
    out %al, %dx
    inc %dx
    mov %bh, %al
    out %al, %dx
    inc %dx
    xor %al, %al
    out %al, %dx
    mov $0x1F7, %dx
    mov $0x20, %al /* READ SECTORS */
    out %al, %dx
busy:
    in %dx, %al
    test $0x80, %al
    jnz busy
    test $0x01, %al
    jnz failed

    mov $0x1F0, %dx
    mov $0x7E00, %di
    mov $256, %cx
    rep insw
    inc %bx
    cmp $300, %bx
    jne sector
    xor %al, %al
    out %al, $0xF4

failed:
    mov $0x1F1, %dx
    in %dx, %al
    dec %si
    jnz try
    mov $1, %al
    out %al, $0xF4

    .org 510
    .word 0xAA55
