//! Frame information structures: what travels on a SATA link (Serial ATA 3, 10.3).

use crate::{Control, Error, Status, TaskFile};
use byteorder::{ByteOrder, LittleEndian};

/// The size of a register or PIO Setup FIS.
pub const REGISTER_BYTES: usize = 20;

const HOST_TO_DEVICE: u8 = 0x27;
const DEVICE_TO_HOST: u8 = 0x34;
const DMA_SETUP: u8 = 0x41;
const PIO_SETUP: u8 = 0x5F;
const SET_DEVICE_BITS: u8 = 0xA1;

const COMMAND_BIT: u8 = 0x80;
const INTERRUPT_BIT: u8 = 0x40;
const TO_HOST_BIT: u8 = 0x20;

/// A Register Host to Device FIS.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HostToDevice {
    /// Starts the command with this opcode.
    Command(u8, TaskFile),
    /// Writes the Device Control register.
    Control(Control),
}

impl HostToDevice {
    /// The FIS as it lies in a command table.
    pub fn to_bytes(self) -> [u8; REGISTER_BYTES] {
        let mut fis = [0; REGISTER_BYTES];
        fis[0] = HOST_TO_DEVICE;
        match self {
            Self::Command(opcode, registers) => {
                fis[1] = COMMAND_BIT;
                fis[2] = opcode;
                [fis[3], fis[11]] = registers.features.to_le_bytes();
                put_address(&mut fis, &registers);
            }
            Self::Control(control) => fis[15] = control.bits(),
        }
        fis
    }

    /// `None` for a FIS of another type.
    pub fn parse(fis: &[u8; REGISTER_BYTES]) -> Option<Self> {
        if fis[0] != HOST_TO_DEVICE {
            return None;
        }
        if fis[1] & COMMAND_BIT == 0 {
            return Some(Self::Control(Control::from_bits_truncate(fis[15])));
        }
        let features = u16::from_le_bytes([fis[3], fis[11]]);
        Some(Self::Command(
            fis[2],
            TaskFile {
                features,
                ..address(fis)
            },
        ))
    }
}

/// A command's result: what a Register Device to Host FIS carries.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DeviceToHost {
    /// The Status register.
    pub status: Status,
    /// The Error register.
    pub error: Error,
    /// The other outputs.
    pub registers: TaskFile,
}

impl DeviceToHost {
    /// The FIS as it lies in the received-FIS area.
    pub fn to_bytes(self, interrupt: bool) -> [u8; REGISTER_BYTES] {
        let mut fis = [0; REGISTER_BYTES];
        fis[0] = DEVICE_TO_HOST;
        fis[1] = if interrupt { INTERRUPT_BIT } else { 0 };
        fis[2] = self.status.bits();
        fis[3] = self.error.bits();
        put_address(&mut fis, &self.registers);
        fis
    }

    /// A PIO Setup FIS for a block of `bytes`, with `self` as the state after it.
    pub fn to_pio_setup(self, to_host: bool, bytes: u16) -> [u8; REGISTER_BYTES] {
        let mut fis = self.to_bytes(to_host);
        fis[0] = PIO_SETUP;
        fis[1] |= if to_host { TO_HOST_BIT } else { 0 };
        fis[2] = (Status::READY | Status::DRQ).bits();
        fis[15] = self.status.bits();
        LittleEndian::write_u16(&mut fis[16..], bytes);
        fis
    }

    /// Reads the fields; the type byte is not checked.
    pub fn parse(fis: &[u8; REGISTER_BYTES]) -> Self {
        Self {
            status: Status::from_bits_retain(fis[2]),
            error: Error::from_bits_retain(fis[3]),
            registers: address(fis),
        }
    }
}

/// A Set Device Bits FIS that completes the queued commands in `tags`, or reports an error.
pub fn set_device_bits(status: Status, error: Error, tags: u32) -> [u8; 8] {
    let status = status - Status::BSY - Status::DRQ;
    let mut fis = [
        SET_DEVICE_BITS,
        INTERRUPT_BIT,
        status.bits(),
        error.bits(),
        0,
        0,
        0,
        0,
    ];
    LittleEndian::write_u32(&mut fis[4..], tags);
    fis
}

/// A DMA Setup FIS that selects a queued command's buffer.
pub fn dma_setup(tag: u8, to_host: bool, bytes: u32) -> [u8; 28] {
    let mut fis = [0; 28];
    fis[0] = DMA_SETUP;
    fis[1] = if to_host { TO_HOST_BIT } else { 0 };
    fis[4] = tag;
    LittleEndian::write_u32(&mut fis[20..], bytes);
    fis
}

/// Bytes 4 to 13 are laid out alike in register FISes and in the NCQ error log.
fn put_address(fis: &mut [u8], registers: &TaskFile) {
    LittleEndian::write_u24(&mut fis[4..], registers.lba as u32 & 0xFF_FFFF);
    fis[7] = registers.device;
    LittleEndian::write_u24(&mut fis[8..], (registers.lba >> 24) as u32 & 0xFF_FFFF);
    LittleEndian::write_u16(&mut fis[12..], registers.count);
}

fn address(fis: &[u8]) -> TaskFile {
    let low = u64::from(LittleEndian::read_u24(&fis[4..]));
    let high = u64::from(LittleEndian::read_u24(&fis[8..]));
    TaskFile {
        features: 0,
        count: LittleEndian::read_u16(&fis[12..]),
        lba: high << 24 | low,
        device: fis[7],
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_queued_command_has_the_specified_layout() {
        let command =
            HostToDevice::Command(0x61, TaskFile::queued(0x0605_0403_0201, 0x108, 5, true));
        let bytes = [
            0x27, 0x80, 0x61, 8, 1, 2, 3, 0xC0, 4, 5, 6, 1, 40, 0, 0, 0, 0, 0, 0, 0,
        ];
        assert_eq!(command.to_bytes(), bytes);
        assert_eq!(HostToDevice::parse(&bytes), Some(command));
    }
}
