//! A stopped vCPU's registers, and the order in which GDB reads them.

use std::fmt::Write;

use kvm_bindings::{kvm_regs, kvm_sregs, kvm_xsave};
use kvm_ioctls::Error;

use crate::kvm::{Cpu, bits};

/// What FXSAVE stores, which begins the XSAVE area.
const FXSAVE_BYTES: usize = 512;

const FLAGS: &str = r#"<flags id="flags" size="4"><field name="CF" start="0" end="0"/>
<field name="PF" start="2" end="2"/><field name="AF" start="4" end="4"/>
<field name="ZF" start="6" end="6"/><field name="SF" start="7" end="7"/>
<field name="TF" start="8" end="8"/><field name="IF" start="9" end="9"/>
<field name="DF" start="10" end="10"/><field name="OF" start="11" end="11"/>
<field name="VM" start="17" end="17"/><field name="AC" start="18" end="18"/></flags>"#;

#[derive(Clone, PartialEq)]
pub(super) struct Registers {
    pub(super) regs: kvm_regs,
    pub(super) sregs: kvm_sregs,
    fxsave: [u8; FXSAVE_BYTES],
}

/// The groups that GDB expects of an x86 target, and one of ours.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Feature {
    Core,
    Sse,
    System,
}

struct Register<'a> {
    feature: Feature,
    name: String,
    bytes: usize,
    kind: &'static str,
    value: Value<'a>,
}

enum Value<'a> {
    General(&'a mut u64),
    /// Where it is in the FXSAVE area, and its length there.
    Floating(usize, usize),
    /// It cannot be set alone, as a selector cannot without its descriptor.
    Fixed(u64),
    /// It follows from others, so a write is passed over.
    Derived(u64),
}

impl Registers {
    pub(super) fn read(cpu: &Cpu) -> Result<Registers, Error> {
        let region = cpu.fd.get_xsave()?.region;
        Ok(Registers {
            regs: cpu.fd.get_regs()?,
            sregs: cpu.fd.get_sregs()?,
            fxsave: std::array::from_fn(|byte| region[byte / 4].to_le_bytes()[byte % 4]),
        })
    }

    /// Gives the vCPU those that differ from its own.
    pub(super) fn write(&self, cpu: &Cpu) -> Result<(), Error> {
        const X87_AND_SSE_IN_USE: u32 = 3;
        let before = Registers::read(cpu)?;
        if self.regs != before.regs {
            cpu.fd.set_regs(&self.regs)?;
        }
        if self.fxsave != before.fxsave {
            let mut xsave: kvm_xsave = cpu.fd.get_xsave()?;
            for (word, bytes) in xsave.region.iter_mut().zip(self.fxsave.as_chunks().0) {
                *word = u32::from_le_bytes(*bytes);
            }
            xsave.region[FXSAVE_BYTES / 4] |= X87_AND_SSE_IN_USE;
            // SAFETY: KVM reads beyond the structure only for features that a process must ask for.
            unsafe { cpu.fd.set_xsave(&xsave) }?;
        }
        Ok(())
    }

    pub(super) fn is_in_long_mode(&self) -> bool {
        self.sregs.efer & bits::LONG_MODE_ACTIVE != 0
    }

    pub(super) fn to_bytes(&self, is_64_bit: bool) -> Vec<u8> {
        let mut all = Vec::new();
        for register in list(&mut self.regs.clone(), self, is_64_bit) {
            let start = all.len();
            match register.value {
                Value::General(&mut value) | Value::Fixed(value) | Value::Derived(value) => {
                    all.extend(value.to_le_bytes());
                }
                Value::Floating(offset, length) => all.extend(&self.fxsave[offset..][..length]),
            }
            all.resize(start + register.bytes, 0);
        }
        all
    }

    /// `None` if the bytes are too few, or change a register that cannot be set.
    pub(super) fn with_bytes(&self, mut all: &[u8], is_64_bit: bool) -> Option<Registers> {
        let mut new = self.clone();
        for register in list(&mut new.regs, self, is_64_bit) {
            let bytes = all.split_off(..register.bytes)?;
            // GDB sees only the low half of a register in 32-bit code.
            let merged = |old: u64| {
                let mut word = old.to_le_bytes();
                word[..bytes.len()].copy_from_slice(bytes);
                u64::from_le_bytes(word)
            };
            match register.value {
                Value::General(value) => *value = merged(*value),
                Value::Floating(offset, length) => {
                    new.fxsave[offset..][..length].copy_from_slice(&bytes[..length]);
                }
                Value::Fixed(value) if merged(value) != value => return None,
                Value::Fixed(_) | Value::Derived(_) => {}
            }
        }
        Some(new)
    }

    /// The target description that GDB asks for.
    pub(super) fn description(&self, is_64_bit: bool) -> String {
        let architecture = if is_64_bit { "i386:x86-64" } else { "i386" };
        let mut xml = format!(
            "<?xml version=\"1.0\"?><target version=\"1.0\">\
             <architecture>{architecture}</architecture><osabi>none</osabi>"
        );
        let mut regs = self.regs;
        for group in list(&mut regs, self, is_64_bit).chunk_by(|a, b| a.feature == b.feature) {
            let (feature, types) = match group[0].feature {
                Feature::Core => ("org.gnu.gdb.i386.core", FLAGS),
                Feature::Sse => ("org.gnu.gdb.i386.sse", ""),
                Feature::System => ("headcrash.system", ""),
            };
            let _ = write!(xml, "<feature name=\"{feature}\">{types}");
            for Register {
                name, bytes, kind, ..
            } in group
            {
                let bits = bytes * 8;
                let _ = write!(
                    xml,
                    "<reg name=\"{name}\" bitsize=\"{bits}\" type=\"{kind}\"/>"
                );
            }
            xml += "</feature>";
        }
        xml + "</target>"
    }
}

fn list<'a>(r: &'a mut kvm_regs, rest: &Registers, is_64_bit: bool) -> Vec<Register<'a>> {
    use Feature::{Core, Sse, System};
    use Value::{Derived, Fixed, Floating, General};

    let (s, mut list) = (&rest.sregs, Vec::new());
    let mut add = |feature, name: &str, bytes, kind, value| {
        let name = name.into();
        list.push(Register {
            feature,
            name,
            bytes,
            kind,
            value,
        });
    };
    let (prefix, word, integer, vectors) = match is_64_bit {
        true => ('r', 8, "int64", 16),
        false => ('e', 4, "int32", 8),
    };
    #[rustfmt::skip]
    let mut general = [
        ("ax", &mut r.rax), ("bx", &mut r.rbx), ("cx", &mut r.rcx), ("dx", &mut r.rdx),
        ("si", &mut r.rsi), ("di", &mut r.rdi), ("bp", &mut r.rbp), ("sp", &mut r.rsp),
        ("8", &mut r.r8), ("9", &mut r.r9), ("10", &mut r.r10), ("11", &mut r.r11),
        ("12", &mut r.r12), ("13", &mut r.r13), ("14", &mut r.r14), ("15", &mut r.r15),
    ];
    if !is_64_bit {
        let order = ["ax", "cx", "dx", "bx", "sp", "bp", "si", "di"];
        general[..8].sort_by_key(|(name, _)| order.iter().position(|it| it == name));
    }
    for (name, value) in general.into_iter().take(vectors) {
        let kind = if matches!(name, "bp" | "sp") {
            "data_ptr"
        } else {
            integer
        };
        add(Core, &format!("{prefix}{name}"), word, kind, General(value));
    }
    add(
        Core,
        &format!("{prefix}ip"),
        word,
        "code_ptr",
        General(&mut r.rip),
    );
    add(Core, "eflags", 4, "flags", General(&mut r.rflags));
    let segments = [s.cs, s.ss, s.ds, s.es, s.fs, s.gs];
    for (name, segment) in ["cs", "ss", "ds", "es", "fs", "gs"]
        .into_iter()
        .zip(segments)
    {
        add(Core, name, 4, "int32", Fixed(segment.selector.into()));
    }
    for number in 0..8 {
        add(
            Core,
            &format!("st{number}"),
            10,
            "i387_ext",
            Floating(32 + 16 * number, 10),
        );
    }
    // FXSAVE keeps one bit for each register in use, and the tag word has 3 for an empty one.
    let empty = (0..8).filter(|number| rest.fxsave[4] >> number & 1 == 0);
    #[rustfmt::skip]
    let x87 = [
        ("fctrl", Floating(0, 2)), ("fstat", Floating(2, 2)),
        ("ftag", Derived(empty.map(|number| 3 << (2 * number)).sum())),
        ("fiseg", Floating(12, 4)), ("fioff", Floating(8, 4)),
        ("foseg", Floating(20, 4)), ("fooff", Floating(16, 4)), ("fop", Floating(6, 2)),
    ];
    for (name, value) in x87 {
        add(Core, name, 4, "int32", value);
    }
    for number in 0..vectors {
        add(
            Sse,
            &format!("xmm{number}"),
            16,
            "uint128",
            Floating(160 + 16 * number, 16),
        );
    }
    add(Sse, "mxcsr", 4, "int32", Floating(24, 4));
    #[rustfmt::skip]
    let system = [
        ("cr0", s.cr0), ("cr2", s.cr2), ("cr3", s.cr3), ("cr4", s.cr4), ("efer", s.efer),
        ("cs_base", s.cs.base), ("fs_base", s.fs.base), ("gs_base", s.gs.base),
        ("gdt", s.gdt.base), ("idt", s.idt.base),
    ];
    for (name, value) in system {
        add(System, name, word, "data_ptr", Fixed(value));
    }
    list
}
