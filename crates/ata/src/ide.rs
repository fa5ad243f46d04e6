//! The ports of an IDE channel.

/// Where a channel sits in compatibility mode.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ChannelPorts {
    /// The first of the eight command block ports.
    pub command: u16,
    /// Alternate Status when read, Device Control when written.
    pub control: u16,
    /// The ISA interrupt line.
    pub irq: u8,
}

/// The primary and the secondary channel.
pub const CHANNELS: [ChannelPorts; 2] = [
    ChannelPorts {
        command: 0x1F0,
        control: 0x3F6,
        irq: 14,
    },
    ChannelPorts {
        command: 0x170,
        control: 0x376,
        irq: 15,
    },
];

/// Offset of the Data register.
pub const DATA: u16 = 0;
/// Offset of Error when read, Features when written.
pub const ERROR_FEATURES: u16 = 1;
/// Offset of Sector Count.
pub const COUNT: u16 = 2;
/// Offset of LBA Low, or the sector number.
pub const LBA_LOW: u16 = 3;
/// Offset of LBA Mid, or the cylinder's low byte.
pub const LBA_MID: u16 = 4;
/// Offset of LBA High, or the cylinder's high byte.
pub const LBA_HIGH: u16 = 5;
/// Offset of Device.
pub const DEVICE: u16 = 6;
/// Offset of Status when read, Command when written.
pub const STATUS_COMMAND: u16 = 7;
