//! A stale status and stale data, which the VMM serves by looking at the guest's instructions.

use super::kernel::Kernel;
use crate::support::Sandbox;

const DISK: &str = "--disk size=1M,bus=ide";

/// Issues READ SECTORS for LBA 0, and leaves the Status port in DX.
fn issue_read() -> Kernel {
    let registers = (0x1f2..).zip([1, 0, 0, 0, 0xe0, 0x20]);
    registers.fold(Kernel::default(), |kernel, (port, value)| {
        kernel.out(port, value)
    })
}

fn print_al(kernel: Kernel) -> Kernel {
    kernel.port(0x3f8).code(&[0xee]).exit(0)
}

#[test]
#[ignore = "needs /dev/kvm"]
fn kvm_only_a_guest_that_does_not_wait_sees_a_stale_status() {
    let sandbox = Sandbox::new();
    // mov ecx, count; again: dec ecx; jnz again
    let spin = |count: u32| [&[0xb9], &count.to_le_bytes()[..], &[0x49, 0x75, 0xfd]].concat();
    // in al, 21h: KVM answers it without an exit.
    let read_pic = vec![0xe4, 0x21];
    // As letters, status 50h is P, and with DRQ it is X.
    for (between, status) in [
        (vec![], "P"),
        (spin(5), "P"),
        (spin(150), "X"),
        (read_pic, "X"),
    ] {
        let kernel = print_al(issue_read().code(&between).code(&[0xec]));
        let run = kernel.run(&sandbox, DISK).words("--quirk stale-status");
        assert_eq!(run.passes().stdout, status, "{between:x?}");
    }
}

#[test]
#[ignore = "needs /dev/kvm"]
fn kvm_a_stale_read_leaves_the_destination_of_rep_ins_alone() {
    let sandbox = Sandbox::new();
    for (fault, last_byte) in [("", "\0"), ("--fault bad-data,fill=stale", "k")] {
        // again: in al, dx; test al, BSY; jnz again
        let ready = issue_read().code(&[0xec, 0xa8, 0x80, 0x75, 0xfb]);
        // mov edi, 200F00h; mov byte [edi + 511], 'k'; mov ecx, 256
        let aimed = (ready.code(&[0xbf, 0, 0x0f, 0x20, 0]))
            .code(&[0xc6, 0x87, 0xff, 1, 0, 0, b'k'])
            .code(&[0xb9, 0, 1, 0, 0]);
        // rep insw; mov al, [edi - 1]
        let read = aimed
            .port(0x1f0)
            .code(&[0xf3, 0x66, 0x6d, 0x8a, 0x47, 0xff]);
        let run = print_al(read).run(&sandbox, DISK).words(fault);
        assert_eq!(run.passes().stdout, last_byte);
    }
}
