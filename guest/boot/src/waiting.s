# How a test waits.

.text
# Halts like `ring0_idle`, but on the caller's stack, so that the backtrace of a hang shows who waits.
# A page of that stack stands in for the trap stack, and so gets the interrupt's mark.
.global headcrash_boot_idle
headcrash_boot_idle:
    .cfi_startproc
    push rbp
    mov rbp, rsp
    .cfi_def_cfa rbp, 16
    .cfi_offset rbp, -16
    and rsp, -4096
    mov rdi, rsp
    sub rsp, 4096
    mov dword ptr [rsp + LOCAL_PENDING], 0
    mov eax, offset .Lidle_in_ring0
    call ring0_call
    mov eax, [rsp + LOCAL_PENDING]
    leave
    ret
.Lidle_in_ring0:
    cmp dword ptr [rsp + FRAME_BYTES - 4096 + LOCAL_PENDING], 0
    jne 2f
    xchg rsp, rdi
    .irp word, 32, 24, 16, 8, 0
        push qword ptr [rdi + \word]
    .endr
    sti
    hlt
2:  iretq
    .cfi_endproc

# Runs in ring 3, in place of a driver's `hlt`. Like that instruction, it changes no register.
# Ring 0 has put the return address below the red zone.
headcrash_boot_halt:
    .cfi_startproc
    .cfi_signal_frame
    .cfi_def_cfa_offset RED_ZONE + 8
    .cfi_offset rip, -(RED_ZONE + 8)
    push rbp
    .cfi_adjust_cfa_offset 8
    .cfi_offset rbp, -(RED_ZONE + 16)
    mov rbp, rsp
    .cfi_def_cfa_register rbp
    pushfq
    .irp register, rax, rcx, rdx, rsi, rdi, r8, r9, r10, r11
        push \register
    .endr
    sub rsp, 512
    and rsp, -16
    fxsave [rsp]
    call {halt}
    fxrstor [rsp]
    lea rsp, [rbp - 10 * 8]
    .irp register, r11, r10, r9, r8, rdi, rsi, rdx, rcx, rax
        pop \register
    .endr
    popfq
    pop rbp
    ret RED_ZONE
    .cfi_endproc
