# An option ROM that joins the BIOS's screen and keyboard services to the console, and lets it
# boot a disk of less than one cylinder.
#
# SeaBIOS has a serial console of its own, but that resets the user's terminal, puts cursor moves
# inside words, holds back the last character, and swallows input meant for the guest.

.set VIDEO, 0x10 * 4
.set DISK, 0x13 * 4
.set KEYBOARD, 0x16 * 4

.pushsection .rodata.headcrash_option_rom, "a"
.global headcrash_option_rom
.code16
headcrash_option_rom:
.Lrom:
    .byte 0x55, 0xAA, {size} / 512
    jmp .Linstall
.org .Lrom + 0x1C                       # no PCI or Plug and Play header

.macro hook vector, handler, previous
    pushl \vector
    popl %cs:\previous - .Lrom
    movw $\handler - .Lrom, \vector
    mov %cs, \vector + 2
.endm

.Linstall:
    push %ds
    push $0
    pop %ds
    hook VIDEO, .Lvideo, .Lprevious_video
    hook KEYBOARD, .Lkeyboard, .Lprevious_keyboard
    cmpb $0, %cs:{tiny_disk_flag}
    je 2f
    hook DISK, .Ldisk, .Lprevious_disk
2:  pop %ds
    lret

# Reports what functions 09h, 0Ah, 0Eh and 13h print, and that 02h has moved the cursor.
.Lvideo:
    pusha
    mov ${text_port}, %dx
    cmp $0x13, %ah
    je .Lstring
    cmp $0x0E, %ah
    je 2f
    cmp $0x02, %ah
    je 2f
    cmp $0x09, %ah
    jb .Lpass_video
    cmp $0x0A, %ah
    ja .Lpass_video
    cmp $0x20, %al                      # a run of blanks only erases
    jne 2f
    cmp $1, %cx
    jne .Lpass_video
2:  out %ax, %dx
    jmp .Lpass_video
.Lstring:
    jcxz .Lpass_video
    shr $1, %ax                         # bit 1 of the mode: an attribute follows each character
    and $1, %ax
    lea 1(%eax), %si
    mov $0x13, %ah
3:  mov %es:(%bp), %al
    out %ax, %dx
    add %si, %bp
    loop 3b
.Lpass_video:
    popa
    ljmp *%cs:.Lprevious_video - .Lrom

# Before functions 00h, 01h, 10h and 11h look for a key, gives the BIOS one from the input.
.Lkeyboard:
    test $0xEE, %ah
    jnz .Lpass_keyboard
    pusha
    mov %ah, %bl
2:  mov $0x11, %ah
    call .Lcall_keyboard
    jnz .Lhave_key
    mov ${key_port}, %dx
    test $1, %bl
    jnz 3f
    add $2, %dx
3:  in %dx, %ax
    test %ax, %ax
    jnz .Lstore_key
    test $1, %bl                        # the odd functions do not wait
    jnz .Lhave_key
    sti
    hlt
    cli
    jmp 2b
.Lstore_key:
    mov %ax, %cx
    mov $0x05, %ah
    call .Lcall_keyboard
.Lhave_key:
    popa
.Lpass_keyboard:
    ljmp *%cs:.Lprevious_keyboard - .Lrom

.Lcall_keyboard:
    pushf
    lcall *%cs:.Lprevious_keyboard - .Lrom
    ret

# The BIOS counts whole cylinders, and refuses every CHS address of a disk that has none. So turn
# functions 02h and 03h on cylinder 0 of the first disk into their LBA forms.
.Ldisk:
    cmp $0x80, %dl
    jne 2f
    test $0xFFC0, %cx
    jnz 2f
    cmp $0x02, %ah
    je 3f
    cmp $0x03, %ah
    je 3f
2:  ljmp *%cs:.Lprevious_disk - .Lrom
3:  push %ds
    pusha
    movzbw %dh, %si
    imul $63, %si
    add %cx, %si
    dec %si
    pushl $0                            # the disk address packet, from its end
    push $0
    push %si
    push %es
    push %bx
    movzbw %al, %cx
    push %cx
    push $16
    mov %sp, %si
    push %ss
    pop %ds
    add $0x40, %ah
    xor %al, %al
    pushf
    lcall *%cs:.Lprevious_disk - .Lrom
    mov %sp, %bp
    mov %ah, 16 + 15(%bp)               # the caller's AH, in what `pusha` saved
    setc %al
    andb $0xFE, 16 + 18 + 4(%bp)        # the caller's carry flag
    or %al, 16 + 18 + 4(%bp)
    add $16, %sp
    popa
    pop %ds
    iret

.Lprevious_video:
    .long 0
.Lprevious_disk:
    .long 0
.Lprevious_keyboard:
    .long 0

.org .Lrom + {tiny_disk_flag}
.org .Lrom + {size}
.code64
.popsection
