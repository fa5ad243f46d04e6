/* A CD's boot program. Through the BIOS, it reads the volume descriptor and prints the label. Then
   it ends the run, with code 1 if the read failed. */
    .code16
    .global start
start:
    ljmp $0, $read
read:
    xor %ax, %ax
    mov %ax, %ds
    mov $request, %si
    mov $0x42, %ah
    int $0x13
    jc end

    mov $0x9000 + 40, %si
    xor %bx, %bx
next:
    lodsb
    cmp $' ', %al
    je end
    mov $0x0E, %ah
    int $0x10
    jmp next

end:
    setc %al
    out %al, $0xF4

request: /* one block to 0:9000, from block 16 */
    .word 16, 1, 0x9000, 0
    .quad 16
    .org 2048
