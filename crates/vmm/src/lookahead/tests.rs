use kvm_bindings::{kvm_regs, kvm_sregs};

use super::*;
use crate::kvm::bits;

const STATUS: u16 = 0x1F7;

/// Whether `code` reads Status at once. It lies in 4 KiB of RAM, and DX holds that port.
fn is_hasty(word_bytes: u8, code: &[u8]) -> bool {
    let mut ram = code.to_vec();
    ram.resize(4096, 0);
    let memory = |address: u64, length| {
        Vec::from_iter(ram.iter().skip(address as usize).take(length).copied())
    };
    let regs = kvm_regs {
        rdx: STATUS.into(),
        rsp: 0x800,
        ..Default::default()
    };
    let mut sregs = kvm_sregs::default();
    sregs.ds.base = 0x100;
    match word_bytes {
        8 => (sregs.efer, sregs.cs.l) = (bits::LONG_MODE_ACTIVE, 1),
        4 => (sregs.cs.db, sregs.ss.db) = (1, 1),
        _ => {}
    }
    next_read(State::new(&regs, &sregs, &memory), &[STATUS]) == Some(STATUS)
}

#[test]
#[rustfmt::skip]
fn a_read_after_a_few_quick_instructions_is_at_once() {
    let cases: [(u8, &str, &[u8]); 9] = [
        (8, "in", b"\xEC"),
        (4, "the command's own out; in", b"\xEE\xEC"),
        (4, "mov ebx, edx; lea edx, [ebx-7]; add edx, 7; in", b"\x89\xD3\x8D\x53\xF9\x83\xC2\x07\xEC"),
        (8, "rdtsc; shl rdx, 32; or rax, rdx; mov dx, 1F7h; in", b"\x0F\x31\x48\xC1\xE2\x20\x48\x09\xD0\x66\xBA\xF7\x01\xEC"),
        (2, "call f; in; f: push bp; mov bp, sp; push ax; leave; ret", b"\xE8\x01\0\xEC\x55\x89\xE5\x50\xC9\xC3"),
        (2, "the same with 32-bit operands", b"\x66\xE8\x01\0\0\0\xEC\x66\x55\x66\x89\xE5\x66\x50\x66\xC9\x66\xC3"),
        (4, "push 1F7h; xor edx, edx; call f; hlt; f: mov edx, [esp+4]; in", b"\x68\xF7\x01\0\0\x31\xD2\xE8\x01\0\0\0\xF4\x8B\x54\x24\x04\xEC"),
        (8, "mov dword [rsp], -1; cmp dword [rsp], 9; jle +1; hlt; in", b"\xC7\x04\x24\xFF\xFF\xFF\xFF\x83\x3C\x24\x09\x7E\x01\xF4\xEC"),
        (4, "mov ecx, 3; l: dec ecx; jnz l; in", b"\xB9\x03\0\0\0\x49\x75\xFD\xEC"),
    ];
    for (word_bytes, text, code) in cases {
        assert!(is_hasty(word_bytes, code), "{text}");
    }
}

#[test]
#[rustfmt::skip]
fn whatever_may_take_time_is_a_wait() {
    let cases: [(&str, &[u8]); 11] = [
        ("mov ecx, 1000; l: dec ecx; jnz l; in", b"\xB9\xE8\x03\0\0\x49\x75\xFD\xEC"),
        ("l: rdtsc; cmp eax, ebx; jb l; mov dx, 1F7h; in", b"\x0F\x31\x39\xD8\x72\xFA\x66\xBA\xF7\x01\xEC"),
        ("l: cmp [800h], eax; je l; in", b"\x39\x05\0\x08\0\0\x74\xF8\xEC"),
        ("mov al, 200; cmp al, 9; jb +1; hlt; in", b"\xB0\xC8\x3C\x09\x72\x01\xF4\xEC"),
        ("in al, 21h; in", b"\xE4\x21\xEC"),
        ("out 80h, al; in", b"\xE6\x80\xEC"),
        ("mov eax, [FEE00030h]; in", b"\xA1\x30\0\xE0\xFE\xEC"),
        ("mov [FEE00080h], eax; in", b"\xA3\x80\0\xE0\xFE\xEC"),
        ("pause; in", b"\xF3\x90\xEC"),
        ("mov cr3, eax; in", b"\x0F\x22\xD8\xEC"),
        ("cpuid; in", b"\x0F\xA2\xEC"),
    ];
    for (text, code) in cases {
        assert!(!is_hasty(4, code), "{text}");
    }
}

#[test]
fn no_code_makes_it_panic() {
    let mut seed = 1u64;
    let mut byte = || {
        seed = seed.wrapping_mul(0x5851_F42D_4C95_7F2D).wrapping_add(1);
        (seed >> 56) as u8
    };
    for word_bytes in [2, 4, 8].repeat(20_000) {
        is_hasty(word_bytes, &[(); 24].map(|()| byte()));
    }
}
