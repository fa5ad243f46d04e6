//! Which of the CPU's traps reach the VMM on this host. Nested and software KVMs lack some.

use std::sync::OnceLock;

use kvm_bindings::{
    KVM_GUESTDBG_ENABLE, KVM_GUESTDBG_USE_HW_BP, KVM_GUESTDBG_USE_SW_BP, kvm_guest_debug, kvm_regs,
};
use kvm_ioctls::VcpuExit;
use vm_memory::{Bytes, GuestAddress, GuestMemoryMmap};

use super::{Vm, bits};

pub(crate) const DEBUG_REGISTERS: usize = 4;

/// What a debug register traps, as DR7 encodes it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Condition {
    Execute = 0,
    Write = 1,
    Access = 3,
}

/// One debug register's setting. The length is 1, 2, 4 or 8, and divides the address.
#[derive(Clone, Copy)]
pub(crate) struct Slot {
    pub(crate) address: u64,
    pub(crate) length: u64,
    pub(crate) condition: Condition,
}

pub(crate) fn guest_debug(slots: &[Slot], mut control: u32) -> kvm_guest_debug {
    const DR7: usize = 7;
    let mut debug = kvm_guest_debug::default();
    for (number, slot) in slots.iter().enumerate() {
        let length = [0, 1, 3, 2][slot.length.ilog2() as usize];
        let setting = length << 2 | slot.condition as u64;
        debug.arch.debugreg[number] = slot.address;
        debug.arch.debugreg[DR7] |= 2 << (2 * number) | setting << (16 + 4 * number);
        control |= KVM_GUESTDBG_USE_HW_BP;
    }
    if control != 0 {
        debug.control = control | KVM_GUESTDBG_ENABLE;
    }
    debug
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Abilities {
    pub(crate) breakpoints: bool,
    pub(crate) watchpoints: bool,
    pub(crate) int3: bool,
}

const CODE: u64 = 0x1000;
const DATA: u64 = 0x2000;

/// Tries each out, once.
pub(crate) fn abilities() -> Abilities {
    static KNOWN: OnceLock<Abilities> = OnceLock::new();
    let slot = |address, condition| {
        let length = 1;
        guest_debug(
            &[Slot {
                address,
                length,
                condition,
            }],
            0,
        )
    };
    let traps = |code, debug| is_trapped(code, &debug) == Some(true);
    *KNOWN.get_or_init(|| Abilities {
        // nop; nop
        breakpoints: traps(b"\x90\x90", slot(CODE + 1, Condition::Execute)),
        // mov [DATA], al
        watchpoints: traps(b"\xA2\x00\x20", slot(DATA, Condition::Write)),
        int3: traps(b"\xCC", guest_debug(&[], KVM_GUESTDBG_USE_SW_BP)),
    })
}

/// Runs real-mode code on a machine of its own. Without a trap it reaches an `out`, as does every
/// exception, since the empty vector table leads to address 0.
fn is_trapped(code: &[u8], debug: &kvm_guest_debug) -> Option<bool> {
    const OUT: &[u8] = b"\xE6\xF4";
    let ram = GuestMemoryMmap::from_ranges(&[(GuestAddress(0), 1 << 16)]).ok()?;
    ram.write_slice(OUT, GuestAddress(0)).ok()?;
    (ram.write_slice(&[code, OUT].concat(), GuestAddress(CODE))).ok()?;
    let vm = Vm::new(ram, GuestMemoryMmap::default()).ok()?;
    let mut vcpu = vm.fd.create_vcpu(0).ok()?;
    let mut sregs = vcpu.get_sregs().ok()?;
    (sregs.cs.base, sregs.cs.selector) = (0, 0);
    let regs = kvm_regs {
        rip: CODE,
        rflags: bits::FLAGS_ALWAYS_SET,
        ..Default::default()
    };
    vcpu.set_sregs(&sregs).ok()?;
    vcpu.set_regs(&regs).ok()?;
    vcpu.set_guest_debug(debug).ok()?;
    loop {
        match vcpu.run() {
            Err(error) if error.errno() == libc::EINTR => {}
            exit => return Some(matches!(exit, Ok(VcpuExit::Debug(_)))),
        }
    }
}
