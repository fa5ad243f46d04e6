# A Multiboot kernel that tries one thing which kernels need, and exits with 0 if it worked.
# Its command line is a one-letter name, a space, and the letter of a trial.

.set BASE, 0x100000
.set TABLES, 0x200000                   # zeroed RAM, for page tables and the IDT
.set IDT, TABLES + 0x3000
.set STACK, 0x300000
.set CODE_32, 0x08
.set CODE_64, 0x18
.set OPEN_PAGE, 0x7                     # present, writable, user
.set LARGE, 0x80
.set VECTOR, 0x30

.pushsection .rodata.headcrash_trials, "a"
.global headcrash_trials
headcrash_trials:
.Lstart:
    .long 0x1BADB002, 1 << 16, -(0x1BADB002 + (1 << 16))
    .long BASE, BASE, 0, 0, BASE + .Lentry - .Lstart

.code32
.Lentry:
    mov $STACK, %esp
    lgdt BASE + .Lgdt_pointer - .Lstart
    lidt BASE + .Lidt_pointer - .Lstart
    mov 16(%ebx), %eax
    mov 2(%eax), %al
    cmp $0x70, %al                      # p
    je .Lprotected_mode
    cmp $0x6C, %al                      # l
    je .Llong_mode

# Exits with the TSC cycles that one instruction takes, at best of eight tries.
    mov $-1, %edi
    mov $8, %ebp
2:  rdtsc
    mov %eax, %esi
    mov $2048, %ecx
3:  dec %ecx
    jnz 3b
    rdtsc
    sub %esi, %eax
    cmp %edi, %eax
    cmovb %eax, %edi
    dec %ebp
    jnz 2b
    mov %edi, %eax
    shr $12, %eax
    out %eax, $0xF4

# Paging, a software interrupt and the return from it.
.Lprotected_mode:
    movl $LARGE | OPEN_PAGE, TABLES
    mov $0x10, %eax                     # PSE
    mov %eax, %cr4
    call .Lstart_paging
    movl $CODE_32 << 16 | (.Lhandler_32 - .Lstart), IDT + VECTOR * 8
    movl $BASE | 0x8E00, IDT + VECTOR * 8 + 4
    mov $1, %eax
    int $VECTOR
    out %eax, $0xF4
.Lhandler_32:
    xor %eax, %eax
    iret

.Lstart_paging:
    mov $TABLES, %eax
    mov %eax, %cr3
    mov $0x80000033, %eax               # PG, NE, ET, MP, PE
    mov %eax, %cr0
    ret

# SSE arithmetic in ring 0, a software interrupt and the return from it.
.Llong_mode:
    movl $(TABLES + 0x1000) | OPEN_PAGE, TABLES
    movl $(TABLES + 0x2000) | OPEN_PAGE, TABLES + 0x1000
    movl $LARGE | OPEN_PAGE, TABLES + 0x2000
    movl $TABLES | LARGE | OPEN_PAGE, TABLES + 0x2008
    movl $CODE_64 << 16 | (.Lhandler_64 - .Lstart), IDT + VECTOR * 16
    movl $BASE | 0x8E00, IDT + VECTOR * 16 + 4
    mov $0x620, %eax                    # PAE, OSFXSR, OSXMMEXCPT
    mov %eax, %cr4
    mov $0xC0000080, %ecx               # EFER
    mov $0x100, %eax                    # LME
    xor %edx, %edx
    wrmsr
    call .Lstart_paging
    ljmp $CODE_64, $BASE + .Lin_long_mode - .Lstart

.code64
.Lin_long_mode:
    mov $STACK, %esp
    paddq %xmm0, %xmm0
    mov $1, %eax
    int $VECTOR
    out %eax, $0xF4
.Lhandler_64:
    xor %eax, %eax
    iretq

.Lgdt:
    .quad 0, 0x00CF9B000000FFFF, 0x00CF93000000FFFF, 0x00AF9B000000FFFF
.Lgdt_pointer:
    .word .Lgdt_pointer - .Lgdt - 1
    .long BASE + .Lgdt - .Lstart
.Lidt_pointer:
    .word 0xFFF
    .long IDT

.org .Lstart + {size}
.popsection
