# The C library's functions on memory, and `write`.

.text
# Hidden, or GNU ld would leave it to a loader to choose between these and the host's.
.irp name, memcpy, memmove, memset, memcmp, bcmp, strlen, write
    .global \name
    .hidden \name
.endr

write:
    jmp {write}

memmove:
    mov rax, rdi
    sub rax, rsi
    cmp rax, rdx
    jb .Lcopy_backwards
memcpy:
    mov rax, rdi
    cmp rdx, 256
    jae .Lcopy_long
    jmp 3f
2:  mov rcx, [rsi]
    mov [rdi], rcx
    add rsi, 8
    add rdi, 8
3:  sub rdx, 8
    jae 2b
    and edx, 7
    jnz .Lcopy_tail
    ret
.Lcopy_long:
    mov rcx, rdx
    shr rcx, 3
    rep movsq
    and edx, 7
.Lcopy_tail:
    mov ecx, edx
    rep movsb
    ret

.Lcopy_backwards:
    mov rax, rdi
    jmp 3f
2:  mov rcx, [rsi + rdx]
    mov [rdi + rdx], rcx
3:  sub rdx, 8
    jae 2b
    add rdx, 8
    jmp 5f
4:  mov cl, [rsi + rdx]
    mov [rdi + rdx], cl
5:  sub rdx, 1
    jae 4b
    ret

memset:
    mov r8, rdi
    movzx eax, sil
    movabs rcx, 0x0101010101010101
    imul rax, rcx
    mov rcx, rdx
    shr rcx, 3
    rep stosq
    mov ecx, edx
    and ecx, 7
    rep stosb
    mov rax, r8
    ret

memcmp:
bcmp:
    xor ecx, ecx
2:  lea r8, [rcx + 8]                           # skip equal words
    cmp r8, rdx
    ja 3f
    mov rax, [rdi + rcx]
    cmp rax, [rsi + rcx]
    jne 3f
    mov rcx, r8
    jmp 2b
3:  xor eax, eax
4:  cmp rcx, rdx
    jae 5f
    movzx eax, byte ptr [rdi + rcx]
    movzx r8d, byte ptr [rsi + rcx]
    inc rcx
    sub eax, r8d
    jz 4b
5:  ret

strlen:
    mov rax, -1
2:  inc rax
    cmp byte ptr [rdi + rax], 0
    jne 2b
    ret
