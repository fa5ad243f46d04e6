//! A port's command list, command tables and received-FIS area (AHCI 4).

use headcrash_ata::ahci::{CommandHeader, PRD_TABLE, Prd, received};
use headcrash_ata::fis::{DeviceToHost, HostToDevice, REGISTER_BYTES};
use headcrash_ata::{PAGE_BYTES, TaskFile};
use headcrash_rt::{DmaArena, DmaBuffer};

pub(super) const SLOTS: usize = 32;

// The first page has the command list, the received FISes and a buffer for the driver's own
// commands. A page for each slot's table follows.
const RECEIVED: usize = SLOTS * CommandHeader::BYTES;
const RECEIVED_BYTES: usize = 256;
const SCRATCH: usize = RECEIVED + RECEIVED_BYTES;
const TABLE_BYTES: usize = 4096;

/// The PRDs that fit in a table.
pub(super) const MAX_PRDS: usize = (TABLE_BYTES - PRD_TABLE as usize) / Prd::BYTES;

pub(super) struct PortMemory {
    bytes: DmaBuffer,
    address: u64,
}

/// Describes a buffer to the controller.
///
/// # Panics
///
/// If it has no bus address, which [`DriveInfo`](crate::DriveInfo) asks for.
pub(super) fn prd(buffer: &DmaBuffer) -> Prd {
    Prd {
        address: buffer.bus_address().expect("DMA needs a bus address"),
        len: buffer.len() as u32,
        interrupt: false,
    }
}

impl PortMemory {
    pub(super) fn new(arena: &DmaArena) -> Option<Self> {
        let mut bytes = arena.allocate((1 + SLOTS) * TABLE_BYTES)?;
        bytes[..TABLE_BYTES].fill(0);
        let address = bytes.bus_address()?;
        Some(Self { bytes, address })
    }

    /// Gives up the bytes. Nothing else may be called afterwards.
    pub(super) fn take(&mut self) -> DmaBuffer {
        core::mem::take(&mut self.bytes)
    }

    pub(super) fn command_list(&self) -> u64 {
        self.address
    }

    pub(super) fn received_fises(&self) -> u64 {
        self.address + RECEIVED as u64
    }

    /// Where the driver's own commands put their page of data.
    pub(super) fn scratch_prd(&self) -> Prd {
        Prd {
            address: self.address + SCRATCH as u64,
            len: PAGE_BYTES as u32,
            interrupt: false,
        }
    }

    pub(super) fn scratch(&self) -> [u8; PAGE_BYTES] {
        self.copy(SCRATCH)
    }

    /// The last Register FIS from the drive.
    pub(super) fn result(&self) -> DeviceToHost {
        DeviceToHost::parse(&self.copy(RECEIVED + received::REGISTER as usize))
    }

    /// Puts a command in a slot that the controller is not using.
    pub(super) fn prepare(
        &mut self,
        slot: u8,
        (opcode, registers): (u8, TaskFile),
        write: bool,
        prds: impl ExactSizeIterator<Item = Prd>,
    ) {
        let table_offset = (1 + usize::from(slot)) * TABLE_BYTES;
        let header = CommandHeader {
            fis_dwords: (REGISTER_BYTES / 4) as u8,
            write,
            clear_busy: false,
            prd_count: prds.len() as u16,
            table: self.address + table_offset as u64,
        };
        self.bytes.as_chunks_mut().0[usize::from(slot)] = header.to_bytes();

        let table = &mut self.bytes[table_offset..][..TABLE_BYTES];
        let (fis, entries) = table.split_at_mut(PRD_TABLE as usize);
        fis[..REGISTER_BYTES].copy_from_slice(&HostToDevice::Command(opcode, registers).to_bytes());
        for (index, prd) in prds.enumerate() {
            entries.as_chunks_mut().0[index] = prd.to_bytes();
        }
    }

    fn copy<const N: usize>(&self, offset: usize) -> [u8; N] {
        core::array::from_fn(|index| self.bytes[offset + index])
    }
}
