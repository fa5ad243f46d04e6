# All that runs in ring 0: boot, interrupt entry and a few services.
#
# Some KVM backends interpret ring 0 and run ring 3 natively. So the tables are built by the
# assembler, and nothing here loops for long. Ring 3 may use every port and all memory.

.set IMAGE_BASE, 0x100000
.set KERNEL_CODE, 0x08
.set USER_CODE, 0x10 | 3
.set USER_DATA, 0x18 | 3
.set TASK_STATE, 0x20
.set BOOT_CODE, 0x30

# Present, writable, user, accessed; and dirty, so that the CPU never writes to the tables.
.set TABLE, 0x27
.set PAGE, TABLE | 0x40
.set LARGE_PAGE, PAGE | 0x80

# Each CPU's stack has 2 MiB of addresses to itself, so that an overflow faults.
.set STACK_PAGES, 128
.set STACK_GIGABYTE, {stack_gigabyte}
.set STACK_TOP, (STACK_GIGABYTE << 30) + STACK_PAGES * 4096

.set EXCEPTIONS, 32
.set GENERAL_PROTECTION, 13
.set INTERRUPTS, 32
.set ENTRY_BYTES, 32

# Each CPU's trap stack is one page, which starts with its `cpus::Local`. So rsp leads there.
.set LOCAL_PENDING, 0
.set LOCAL_STACK_TOP, {local_stack_top}
.set LOCAL_KVM_CLOCK, {local_kvm_clock}
.set LOCAL_GDT_POINTER, {local_gdt_pointer}

# What a trap from ring 3 leaves at the top of the trap stack: rip, cs, rflags, rsp and ss.
.set FRAME_BYTES, 40
# What compiled code may keep below its stack pointer.
.set RED_ZONE, 128

.macro out8 port, value
    mov al, \value
    out \port, al
.endm

.section .boot, "awx"
image_start:
    .set MULTIBOOT_MAGIC, 0x1BADB002
    .set MULTIBOOT_FLAGS, 1 << 1 | 1 << 16      # memory sizes wanted; address fields follow
    .long MULTIBOOT_MAGIC, MULTIBOOT_FLAGS, -(MULTIBOOT_MAGIC + MULTIBOOT_FLAGS)
    .long image_start, image_start, image_file_end, image_end, boot

.code32
.global boot
boot:
    mov edi, ebx                                # the Multiboot information
    mov esi, offset first_cpu

# esi is the code to go on with.
enter_long_mode:
    lgdt [gdt_pointer]
    mov eax, 0x620                              # PAE, OSFXSR, OSXMMEXCPT
    mov cr4, eax
    mov eax, offset page_map
    mov cr3, eax
    mov ecx, 0xC0000080                         # EFER
    mov eax, 0x100                              # LME
    xor edx, edx
    wrmsr
    mov eax, 0x80010033                         # PG, WP, NE, ET, MP, PE
    mov cr0, eax
    .byte 0xEA                                  # far jump
    .long long_mode
    .word KERNEL_CODE

# Where the other CPUs start, once this has been copied to a page under 1 MiB.
.code16
.global trampoline, trampoline_end
trampoline:
    cli
    .byte 0x66, 0x2E, 0x0F, 0x01, 0x16          # lgdt cs:[...], with a 32-bit base
    .word 2f - trampoline
    mov eax, 0x11                               # ET, PE
    mov cr0, eax
    .byte 0x66, 0xEA                            # far jump
    .long protected_mode
    .word BOOT_CODE
2:  .word gdt_pointer - gdt - 1
    .long gdt
trampoline_end:

.code32
protected_mode:
    mov eax, USER_DATA & ~3
    mov ds, eax
    mov esi, offset other_cpu
    jmp enter_long_mode

.code64
long_mode:
    xor eax, eax
    mov ss, ax
    lidt [idt_pointer]
    mov esi, esi
    jmp rsi

other_cpu:
    mov ebp, [rip + {next_local}]
    lgdt [rbp + LOCAL_GDT_POINTER]
    mov esi, offset {start_other}
    jmp any_cpu

first_cpu:
    mov edi, edi
    mov ebp, offset first_local
    movabs rax, STACK_TOP
    mov [rbp + LOCAL_STACK_TOP], rax
    mov esi, offset {start}

    # std finds its thread-local variables through fs.
    xor eax, eax
    mov fs, ax
    mov ecx, 0xC0000100                         # FS_BASE
    mov eax, offset thread_pointer
    xor edx, edx
    wrmsr

    # The 8259s: vectors 32 to 47, cascaded on line 2, every line masked.
    out8 0x20, 0x11
    out8 0x21, EXCEPTIONS
    out8 0x21, 4
    out8 0x21, 1
    out8 0x21, 0xFF
    out8 0xA0, 0x11
    out8 0xA1, EXCEPTIONS + 8
    out8 0xA1, 2
    out8 0xA1, 1
    out8 0xA1, 0xFF

# rbp is its trap stack's page, and rsi its code in ring 3.
any_cpu:
    lea rsp, [rbp + 4096]
    mov ax, TASK_STATE
    ltr ax

    # Ask KVM, if that is what this is, to keep this CPU's kvmclock.
    mov eax, 0x40000000
    cpuid
    cmp ebx, 0x4B4D564B                         # "KVMK"
    jne 2f
    mov eax, 0x40000001
    cpuid
    test al, 1 << 3                             # KVM_FEATURE_CLOCKSOURCE2
    jz 2f
    mov ecx, 0x4B564D01                         # MSR_KVM_SYSTEM_TIME_NEW
    lea eax, [rbp + LOCAL_KVM_CLOCK + 1]
    xor edx, edx
    wrmsr
2:  mov rax, rsi

# Calls rax in ring 3, on an empty stack, with interrupts on. The trap stack must be empty.
enter_ring3:
    mov rcx, [rsp - 4096 + LOCAL_STACK_TOP]
    sub rcx, 8
    push USER_DATA
    push rcx
    push 0x202
    push USER_CODE
    push rax
    iretq

.balign ENTRY_BYTES
exception_entries:
.set vector, 0
.rept EXCEPTIONS
    .if vector == GENERAL_PROTECTION
        jmp general_protection
    .else
        mov edi, vector
        jmp exception
    .endif
    .balign ENTRY_BYTES
    .set vector, vector + 1
.endr

# An interrupt only leaves a mark. Ring 3 runs the handlers and acknowledges it.
#
# It returns by ring 3's frame even from `ring0_idle`. QEMU's emulation of AMD-V can deliver it
# between `sti` and `hlt`, and a return to the `hlt` would then sleep for ever.
interrupt_entries:
.set vector, 0
.rept INTERRUPTS
    and sp, -4096
    bts dword ptr [rsp + LOCAL_PENDING], vector
    or sp, 4096 - FRAME_BYTES
    iretq
    .balign ENTRY_BYTES
    .set vector, vector + 1
.endr

# Ring 3 calls this with a service's address in rax. A fault is the only way in that works on
# every KVM backend.
.global ring0_call
ring0_call:
    hlt
    ret

general_protection:
    cmp qword ptr [rsp + 8], offset ring0_call
    jne 2f
    add rsp, 8                                  # the error code
    inc qword ptr [rsp]
    jmp rax

    # A driver that was written for ring 0 may use `cli`, `sti` and `hlt`. The first two have
    # nothing to do, since handlers run only in a wait. The last becomes a call in ring 3.
2:  mov [rsp], rax                              # over the error code
    mov rax, [rsp + 8]
    cmp byte ptr [rax], 0xFA                    # cli
    je 3f
    cmp byte ptr [rax], 0xFB                    # sti
    je 3f
    cmp byte ptr [rax], 0xF4                    # hlt
    jne 4f
    sub qword ptr [rsp + 32], RED_ZONE + 8
    inc rax
    push rcx
    mov rcx, [rsp + 40]
    mov [rcx], rax
    pop rcx
    mov eax, offset headcrash_boot_halt - 1
3:  inc rax
    mov [rsp + 8], rax
    pop rax
    iretq
4:  mov edi, GENERAL_PROTECTION
exception:
    or sp, 4096 - 1
    inc rsp
    mov rsi, [rsp - FRAME_BYTES]                # the interrupted rip, with or without an error code
    mov rdx, cr2
    mov rcx, [rsp - 4096 + LOCAL_STACK_TOP]
    lea rax, [rsi + 1]
    mov [rcx - 8], rax                          # a backtrace takes that instruction for the caller
    mov eax, offset headcrash_boot_exception
    jmp enter_ring3

# Runs in ring 3.
headcrash_boot_exception:
    .cfi_startproc
    .cfi_signal_frame
    push rax                                    # aligns the stack
    .cfi_adjust_cfa_offset 8
    call {exception}
    .cfi_endproc

# Interrupts are off from the trap until the halt, so none slips in after the test.
.global ring0_idle
ring0_idle:
    cmp dword ptr [rsp + FRAME_BYTES - 4096 + LOCAL_PENDING], 0
    jne 2f
    sti
    hlt
2:  iretq

.global ring0_triple_fault
ring0_triple_fault:
    lidt [no_idt_pointer]
    ud2

.global ring0_stop
ring0_stop:
    hlt
    jmp ring0_stop

.balign 16
.global gdt
gdt:
    .quad 0
    .quad 0x00209B0000000000                    # KERNEL_CODE
    .quad 0x00AFFB000000FFFF                    # USER_CODE
    .quad 0x00CFF3000000FFFF                    # USER_DATA
    .word task_state_end - task_state - 1, task_state - image_start
    .byte IMAGE_BASE >> 16, 0x89, 0, 0
    .quad 0
    .quad 0x00CF9B000000FFFF                    # BOOT_CODE
gdt_pointer:
    .word gdt_pointer - gdt - 1
    .long gdt

.balign 16
idt:
.set vector, 0
.rept EXCEPTIONS + INTERRUPTS
    .word exception_entries - image_start + vector * ENTRY_BYTES, KERNEL_CODE, 0x8E00, IMAGE_BASE >> 16
    .quad 0
    .set vector, vector + 1
.endr
idt_pointer:
    .word idt_pointer - idt - 1
    .quad idt
no_idt_pointer:
    .word 0
    .quad 0

.balign 128
.global task_state
task_state:
    .long 0
    .quad first_local + 4096
    .skip 90
    .word 104                                   # where the port bitmap starts
    .skip 65536 / 8                             # every port is allowed
    .byte 0xFF
task_state_end:

# The first 4 GiB map to themselves.
.balign 4096
page_map:
    .quad gigabytes + TABLE
    .skip 4096 - 8
gigabytes:
    .quad identity + TABLE, identity + 0x1000 + TABLE
    .quad identity + 0x2000 + TABLE, identity + 0x3000 + TABLE
    .skip (STACK_GIGABYTE - 4) * 8
    .quad stack_directory + TABLE
    .skip 4096 - (STACK_GIGABYTE + 1) * 8
.global identity
identity:
.set page, 0
.rept 4 * 512
    .quad page << 21 | LARGE_PAGE
    .set page, page + 1
.endr
.global stack_directory
stack_directory:
    .quad stack_table + TABLE
    .skip 4096 - 8
stack_table:
.set page, 0
.rept STACK_PAGES
    .quad stack + page * 4096 + PAGE
    .set page, page + 1
.endr
    .skip 4096 - STACK_PAGES * 8

.section .bss.stacks, "aw", @nobits
.balign 4096
stack:
    .skip STACK_PAGES * 4096
.global first_local
first_local:
    .skip 4096

.text
