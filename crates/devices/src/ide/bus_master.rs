//! One channel's DMA engine (Programming Interface for Bus Master IDE Controller, revision 1.0).

use byteorder::{ByteOrder, LittleEndian};

use crate::Mistake;
use crate::context::Context;
use crate::diagnosis::snapshot::DmaFault;
use crate::dma::{Buffer, OutsideRam, Ram};
use crate::drive::{Direction, Drive, Transfer};

pub(super) const PORTS: u16 = 8;

pub(crate) const COMMAND: u16 = 0;
pub(crate) const START: u8 = 1;
pub(crate) const TO_MEMORY: u8 = 1 << 3;

pub(crate) const STATUS: u16 = 2;
pub(crate) const ACTIVE: u8 = 1;
pub(crate) const ERROR: u8 = 1 << 1;
pub(crate) const INTERRUPT: u8 = 1 << 2;
const DRIVES_CAPABLE: u8 = 3 << 5;

pub(crate) const TABLE: u16 = 4;
const PRD_BYTES: usize = 8;
const END_OF_TABLE: u8 = 0x80;
const BOUNDARY: u64 = 1 << 16;

/// What becomes of the drive's interrupt at the end of a transfer.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Interrupt {
    Passed,
    Withheld,
}

#[derive(Clone)]
pub(super) struct BusMaster {
    pub(super) ram: Ram,
    pub(super) pci_enabled: bool,
    command: u8,
    status: u8,
    table: [u8; 4],
    /// The last transfer ended with the table.
    exhausted: bool,
    /// Of the last command.
    pub(super) fault: Option<DmaFault>,
}

impl BusMaster {
    pub(super) fn new(ram: Ram) -> Self {
        Self {
            ram,
            pci_enabled: false,
            command: 0,
            status: 0,
            table: [0; 4],
            exhausted: false,
            fault: None,
        }
    }

    pub(super) fn read(&self, offset: u16) -> u8 {
        match offset {
            COMMAND => self.command,
            STATUS => self.status,
            TABLE..PORTS => {
                (u32::from_le_bytes(self.table) & !3).to_le_bytes()[usize::from(offset - TABLE)]
            }
            _ => 0,
        }
    }

    pub(super) fn write(&mut self, offset: u16, value: u8) {
        match offset {
            COMMAND => {
                if value & START == 0 {
                    self.status &= !ACTIVE;
                } else if self.command & START == 0 {
                    self.status |= ACTIVE;
                    self.exhausted = false;
                }
                self.command = value & (START | TO_MEMORY);
            }
            STATUS => {
                let cleared = DRIVES_CAPABLE | value & (ERROR | INTERRUPT);
                self.status = self.status & !cleared | value & DRIVES_CAPABLE;
            }
            TABLE..PORTS => self.table[usize::from(offset - TABLE)] = value,
            _ => {}
        }
    }

    pub(super) fn is_active(&self) -> bool {
        self.status & ACTIVE != 0
    }

    /// The drive has raised its interrupt.
    pub(super) fn latch_interrupt(&mut self) {
        self.status |= INTERRUPT;
    }

    /// As a transfer that has failed leaves it.
    pub(super) fn show_failure(&mut self) {
        self.status |= ERROR | INTERRUPT;
    }

    /// The drive has ended a DMA command. The engine stays active if its table was longer.
    pub(super) fn command_ended(&mut self) {
        if std::mem::take(&mut self.exhausted) {
            self.status &= !ACTIVE;
        }
    }

    /// Moves the drive's data, or fails its command.
    pub(super) fn serve(
        &mut self,
        drive: &mut Drive,
        transfer: Transfer,
        cx: &mut Context,
    ) -> Interrupt {
        let disk = Some(drive.number());
        if (self.command & TO_MEMORY != 0) != (transfer.direction == Direction::ToHost) {
            cx.report(Mistake::WrongDirection, disk, || {
                "started the bus master in the direction opposite to the command's".into()
            });
        }
        let table = u32::from_le_bytes(self.table).into();
        let mut interrupt = Interrupt::Passed;
        if !self.pci_enabled {
            cx.report(Mistake::BusMasterOff, disk, || {
                "started IDE DMA with PCI bus mastering off".into()
            });
            self.status |= ERROR;
        } else {
            let bytes = transfer.bytes + transfer.noise;
            match gather(&self.ram, table, bytes, disk, cx) {
                Ok((buffer, exhausted)) if buffer.missing() == 0 => {
                    self.exhausted = exhausted && transfer.noise == 0;
                    drive.transfer(buffer.slices(), cx);
                    return Interrupt::Passed;
                }
                Ok((buffer, _)) => {
                    cx.report(Mistake::ShortPrdTable, disk, || {
                        let covered = bytes - buffer.missing();
                        format!("gave PRDs for {covered} bytes to a transfer of {bytes}")
                    });
                    // A table that ends early shows as neither active nor interrupted.
                    interrupt = Interrupt::Withheld;
                }
                Err(outside) => {
                    self.fault = Some(outside.report(disk, cx));
                    self.status |= ERROR;
                }
            }
        }
        self.status &= !ACTIVE;
        drive.abort_transfer(cx);
        interrupt
    }
}

/// Walks a PRD table as far as `bytes` need, and says whether that used it up.
fn gather<'a>(
    ram: &'a Ram,
    table: u64,
    bytes: u32,
    disk: Option<usize>,
    cx: &mut Context,
) -> Result<(Buffer<'a>, bool), OutsideRam> {
    if !table.is_multiple_of(4) {
        cx.report(Mistake::Misaligned, disk, || {
            format!("put a PRD table at {table:#x}")
        });
    }
    let mut buffer = Buffer::new(ram, bytes);
    for offset in (0..BOUNDARY).step_by(PRD_BYTES) {
        let prd: [u8; PRD_BYTES] = ram.read(table, offset)?;
        let address = u64::from(LittleEndian::read_u32(&prd));
        let len = u32::from(LittleEndian::read_u16(&prd[4..]).wrapping_sub(1)) + 1;
        if (address | u64::from(len)) & 1 != 0 {
            cx.report(Mistake::OddPrd, disk, || {
                format!("gave a PRD of {len} bytes at {address:#x}")
            });
        }
        if address % BOUNDARY + u64::from(len) > BOUNDARY {
            cx.report(Mistake::PrdCrosses64k, disk, || {
                format!("gave a PRD of {len} bytes at {address:#x}")
            });
        }
        if table % BOUNDARY + offset + PRD_BYTES as u64 > BOUNDARY {
            cx.report(Mistake::PrdCrosses64k, disk, || {
                format!("let the PRD table at {table:#x} run past a boundary")
            });
        }
        let last = prd[7] & END_OF_TABLE != 0;
        let used_up = len <= buffer.missing();
        buffer.add(address, len)?;
        if last || buffer.missing() == 0 {
            return Ok((buffer, last && used_up));
        }
    }
    Ok((buffer, true))
}
