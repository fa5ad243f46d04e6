//! The interpreter's copy of a vCPU's registers, and its stores. The guest's own are never changed.
//!
//! A method returns `None` if the interpreter cannot go on, as when an address is not RAM.

use std::collections::BTreeMap;

use iced_x86::{Instruction, OpKind, Register};
use kvm_bindings::{kvm_regs, kvm_sregs};

use crate::instruction::{LONGEST, decode};
use crate::kvm::{code_address, word_bytes};

/// `None` if it depends on the time.
pub(super) type Value = Option<u64>;

/// Reads up to so many bytes at a linear address: as many as are RAM.
pub(super) type Memory<'a> = &'a dyn Fn(u64, usize) -> Vec<u8>;

pub(super) struct State<'a> {
    sregs: &'a kvm_sregs,
    memory: Memory<'a>,
    ip: u64,
    /// The bytes of the general registers, in the order of their numbers.
    registers: [[Option<u8>; 8]; 16],
    stores: BTreeMap<u64, Option<u8>>,
}

fn split(value: Value) -> [Option<u8>; 8] {
    value.map_or([None; 8], |value| value.to_le_bytes().map(Some))
}

fn join(bytes: &[Option<u8>]) -> Value {
    (bytes.iter().rev()).try_fold(0, |value, &byte| Some(value << 8 | u64::from(byte?)))
}

/// The size of an operand that is a register or in memory.
pub(super) fn operand_bytes(instruction: &Instruction, operand: u32) -> usize {
    match instruction.op_kind(operand) {
        OpKind::Register => instruction.op_register(operand).size(),
        _ => instruction.memory_size().size(),
    }
}

/// The number of the 64-bit register that holds a general register, and its first byte there.
fn place_of(register: Register) -> (usize, usize) {
    use Register::{AH, BH, CH, DH};
    let is_high = matches!(register, AH | BH | CH | DH);
    (register.full_register().number(), is_high.into())
}

impl<'a> State<'a> {
    pub(super) fn new(r: &kvm_regs, sregs: &'a kvm_sregs, memory: Memory<'a>) -> Self {
        let values = [
            r.rax, r.rcx, r.rdx, r.rbx, r.rsp, r.rbp, r.rsi, r.rdi, r.r8, r.r9, r.r10, r.r11,
            r.r12, r.r13, r.r14, r.r15,
        ];
        State {
            sregs,
            memory,
            ip: r.rip,
            registers: values.map(Some).map(split),
            stores: BTreeMap::new(),
        }
    }

    fn word_bytes(&self) -> usize {
        word_bytes(self.sregs) as usize
    }

    /// Decodes the next instruction, and moves past it.
    pub(super) fn fetch(&mut self) -> Option<Instruction> {
        let code = (self.memory)(code_address(self.sregs, self.ip), LONGEST);
        let instruction = decode(&code, word_bytes(self.sregs), self.ip)?;
        self.jump(instruction.next_ip())?;
        Some(instruction)
    }

    pub(super) fn jump(&mut self, target: u64) -> Option<()> {
        self.ip = target;
        Some(())
    }

    fn register(&self, register: Register) -> Value {
        let (number, first) = place_of(register);
        join(&self.registers[number][first..][..register.size()])
    }

    pub(super) fn set_register(&mut self, register: Register, value: Value) {
        let ((number, first), size) = (place_of(register), register.size());
        let bytes = &mut self.registers[number];
        if size == 4 {
            bytes.fill(Some(0));
        }
        bytes[first..][..size].copy_from_slice(&split(value)[..size]);
    }

    fn segment_base(&self, segment: Register) -> u64 {
        match segment {
            Register::FS => self.sregs.fs.base,
            Register::GS => self.sregs.gs.base,
            _ if self.word_bytes() == 8 => 0,
            Register::CS => self.sregs.cs.base,
            Register::SS => self.sregs.ss.base,
            Register::ES => self.sregs.es.base,
            _ => self.sregs.ds.base,
        }
    }

    /// The linear address of a memory operand, or for `lea` its offset.
    pub(super) fn address(&self, instruction: &Instruction, operand: u32) -> Value {
        instruction.virtual_address(operand, 0, |register, _, _| match register.is_gpr() {
            true => self.register(register),
            false => Some(self.segment_base(register)),
        })
    }

    /// The linear address of each byte of an access, if all are RAM, and what the guest has there.
    fn locate(&self, address: u64, size: usize) -> Option<impl Iterator<Item = (u64, u8)> + use<>> {
        let first = match self.word_bytes() {
            8 => address,
            _ => address & u64::from(u32::MAX),
        };
        let bytes = (self.memory)(first, size);
        let addresses = (0..).map(move |offset| first.wrapping_add(offset));
        (bytes.len() == size && size <= 8).then(|| addresses.zip(bytes))
    }

    fn load(&self, address: u64, size: usize) -> Option<Value> {
        let latest = |(address, byte)| self.stores.get(&address).copied().unwrap_or(Some(byte));
        Some(join(&Vec::from_iter(
            self.locate(address, size)?.map(latest),
        )))
    }

    fn store(&mut self, address: u64, size: usize, value: Value) -> Option<()> {
        let addresses = self.locate(address, size)?.map(|(address, _)| address);
        self.stores.extend(addresses.zip(split(value)));
        Some(())
    }

    /// A branch's operand is its target.
    pub(super) fn operand(&self, instruction: &Instruction, operand: u32) -> Option<Value> {
        match instruction.op_kind(operand) {
            OpKind::Register => {
                let register = instruction.op_register(operand);
                register.is_gpr().then(|| self.register(register))
            }
            OpKind::Memory => {
                let size = operand_bytes(instruction, operand);
                self.load(self.address(instruction, operand)?, size)
            }
            OpKind::NearBranch16 | OpKind::NearBranch32 | OpKind::NearBranch64 => {
                Some(Some(instruction.near_branch_target()))
            }
            _ => instruction.try_immediate(operand).ok().map(Some),
        }
    }

    pub(super) fn set_destination(
        &mut self,
        instruction: &Instruction,
        value: Value,
    ) -> Option<()> {
        if instruction.op0_kind() == OpKind::Memory {
            let size = operand_bytes(instruction, 0);
            return self.store(self.address(instruction, 0)?, size, value);
        }
        let register = instruction.op0_register();
        register
            .is_gpr()
            .then(|| self.set_register(register, value))
    }

    /// The stack pointer and the frame pointer, as wide as the stack's addresses.
    fn stack_registers(&self) -> (Register, Register) {
        match (self.word_bytes(), self.sregs.ss.db) {
            (8, _) => (Register::RSP, Register::RBP),
            (_, 1) => (Register::ESP, Register::EBP),
            _ => (Register::SP, Register::BP),
        }
    }

    fn move_stack_pointer(&mut self, by: i64) -> Option<()> {
        let (pointer, _) = self.stack_registers();
        let moved = self.register(pointer)?.wrapping_add_signed(by);
        self.set_register(pointer, Some(moved));
        Some(())
    }

    fn top_of_stack(&self) -> Value {
        let offset = self.register(self.stack_registers().0)?;
        Some(self.segment_base(Register::SS).wrapping_add(offset))
    }

    pub(super) fn push(&mut self, value: Value, size: usize) -> Option<()> {
        self.move_stack_pointer(-i64::try_from(size).ok()?)?;
        self.store(self.top_of_stack()?, size, value)
    }

    /// Loads `size` bytes, and takes `released` bytes off the stack.
    pub(super) fn pop(&mut self, size: usize, released: usize) -> Option<Value> {
        let value = self.load(self.top_of_stack()?, size)?;
        self.move_stack_pointer(released.try_into().ok()?)?;
        Some(value)
    }

    /// Carries out a `leave` that restores `frame`, which is BP, EBP or RBP.
    pub(super) fn leave(&mut self, frame: Register) -> Option<()> {
        let (pointer, base) = self.stack_registers();
        self.set_register(pointer, self.register(base));
        let saved = self.pop(frame.size(), frame.size())?;
        self.set_register(frame, saved);
        Some(())
    }
}
