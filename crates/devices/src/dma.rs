//! The controllers' only way into guest memory.

use smallvec::SmallVec;
use vm_memory::{Bytes, GuestAddress, GuestMemoryBackend, GuestMemoryMmap, VolatileSlice};

use crate::Mistake;
use crate::context::Context;
use crate::diagnosis::snapshot::DmaFault;

/// Some bytes at this address are not RAM.
#[derive(Clone, Copy, Debug)]
pub(crate) struct OutsideRam(u64);

impl OutsideRam {
    pub(crate) fn report(self, disk: Option<usize>, cx: &mut Context) -> DmaFault {
        cx.report(Mistake::BadDmaAddress, disk, || {
            format!("pointed the controller at {:#x}, which leaves RAM", self.0)
        });
        DmaFault::OutsideRam(self.0)
    }
}

/// Guest RAM.
#[derive(Clone)]
pub(crate) struct Ram(pub(crate) GuestMemoryMmap);

impl Ram {
    /// Copies a descriptor out, so that the guest cannot change it while it is in use.
    pub(crate) fn read<const N: usize>(
        &self,
        base: u64,
        offset: u64,
    ) -> Result<[u8; N], OutsideRam> {
        let mut bytes = [0; N];
        let address = within_bus(base, offset, N)?;
        match self.0.read_slice(&mut bytes, address) {
            Ok(()) => Ok(bytes),
            Err(_) => Err(OutsideRam(address.0)),
        }
    }

    pub(crate) fn write(&self, base: u64, offset: u64, bytes: &[u8]) -> Result<(), OutsideRam> {
        let address = within_bus(base, offset, bytes.len())?;
        let written = self.0.write_slice(bytes, address);
        written.map_err(|_| OutsideRam(address.0))
    }
}

/// Refuses a range that wraps around the address space.
fn within_bus(base: u64, offset: u64, len: usize) -> Result<GuestAddress, OutsideRam> {
    match base.checked_add(offset + len as u64) {
        Some(_) => Ok(GuestAddress(base + offset)),
        None => Err(OutsideRam(base)),
    }
}

/// The buffer of one transfer, gathered from its PRDs.
pub(crate) struct Buffer<'a> {
    ram: &'a Ram,
    slices: SmallVec<[VolatileSlice<'a>; 8]>,
    missing: u32,
}

impl<'a> Buffer<'a> {
    pub(crate) fn new(ram: &'a Ram, bytes: u32) -> Self {
        Self {
            ram,
            slices: SmallVec::new(),
            missing: bytes,
        }
    }

    /// Takes as much of a region as the transfer still needs.
    pub(crate) fn add(&mut self, address: u64, len: u32) -> Result<(), OutsideRam> {
        let len = len.min(self.missing);
        let start = within_bus(address, 0, len as usize)?;
        for slice in self.ram.0.get_slices(start, len as usize) {
            self.slices.push(slice.map_err(|_| OutsideRam(address))?);
        }
        self.missing -= len;
        Ok(())
    }

    /// The bytes that no region has covered yet.
    pub(crate) fn missing(&self) -> u32 {
        self.missing
    }

    pub(crate) fn slices(&self) -> &[VolatileSlice<'a>] {
        &self.slices
    }
}
