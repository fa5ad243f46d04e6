//! What an ATAPI packet asks of a CD-ROM drive (ATA8-ACS 7.25; MMC-5).

use byteorder::{BigEndian, ByteOrder};
use headcrash_ata::{TaskFile, opcode};
use headcrash_faults::Op;

use super::command::{Action, Command, Protocol};
use super::disc::{self, Tray};
use super::identify::Identity;
use super::job::Failure;
use super::sense::Sense;
use super::units::SectorCount;

/// A SCSI command, padded with zeros.
pub(crate) type Packet = [u8; 12];

/// The most that one read takes, as for an ATA command.
const MAX_SECTORS: u64 = 1 << 16;

macro_rules! operations {
    ($($name:ident = $code:literal,)*) => {
        $(pub(super) const $name: u8 = $code;)*

        pub(super) fn name(operation: u8) -> &'static str {
            match operation {
                $($code => stringify!($name),)*
                _ => "PACKET",
            }
        }
    };
}

operations! {
    TEST_UNIT_READY = 0x00,
    REQUEST_SENSE = 0x03,
    INQUIRY = 0x12,
    START_STOP_UNIT = 0x1B,
    PREVENT_ALLOW_MEDIUM_REMOVAL = 0x1E,
    READ_CAPACITY = 0x25,
    READ_10 = 0x28,
    SEEK_10 = 0x2B,
    READ_TOC = 0x43,
    GET_CONFIGURATION = 0x46,
    GET_EVENT_STATUS_NOTIFICATION = 0x4A,
    READ_DISC_INFORMATION = 0x51,
    MODE_SENSE_10 = 0x5A,
    READ_12 = 0xA8,
    SET_CD_SPEED = 0xBB,
    READ_CD = 0xBE,
}

pub(super) fn needs_disc(operation: u8) -> bool {
    matches!(
        operation,
        TEST_UNIT_READY
            | SEEK_10
            | READ_CAPACITY
            | READ_TOC
            | READ_DISC_INFORMATION
            | READ_10
            | READ_12
            | READ_CD
    )
}

/// Whether it runs as usual while a unit attention is pending, and leaves that pending.
pub(super) fn ignores_attention(operation: u8) -> bool {
    matches!(
        operation,
        INQUIRY | GET_CONFIGURATION | GET_EVENT_STATUS_NOTIFICATION
    )
}

enum Request {
    Read { first: u64, count: u64 },
    Reply(Vec<u8>),
    Act(Action),
}

fn understand(packet: &Packet, drive: &Identity, tray: &Tray) -> Result<Request, Sense> {
    const USER_DATA_ONLY: u8 = 0x10;
    let number = |at: usize, len: usize| BigEndian::read_uint(&packet[at..], len);
    let read = |count| {
        Ok(Request::Read {
            first: number(2, 4),
            count,
        })
    };
    // The driver says how much of a reply it has room for.
    let reply = |data: Option<Vec<u8>>, room: u64| {
        let mut data = data.ok_or(Sense::INVALID_FIELD)?;
        data.truncate(room as usize);
        Ok(Request::Reply(data))
    };
    let nothing = Ok(Request::Act(Action::Nothing));
    match packet[0] {
        REQUEST_SENSE => reply(Some(tray.sense.data()), number(4, 1)),
        INQUIRY => reply(disc::inquiry(packet, drive), number(3, 2)),
        GET_CONFIGURATION => reply(Some(disc::configuration(packet, tray)), number(7, 2)),
        GET_EVENT_STATUS_NOTIFICATION => reply(disc::event_status(packet, tray), number(7, 2)),
        MODE_SENSE_10 => reply(disc::mode_pages(packet, tray), number(7, 2)),
        PREVENT_ALLOW_MEDIUM_REMOVAL => Ok(Request::Act(Action::LockTray(packet[4] & 1 != 0))),
        // The low two bits are "load or eject" and "start".
        START_STOP_UNIT => match packet[4] {
            0b10 if tray.is_locked => Err(Sense::TRAY_LOCKED),
            0b10 | 0b11 => Ok(Request::Act(Action::OpenTray(packet[4] == 0b10))),
            _ => nothing,
        },
        SET_CD_SPEED => nothing,
        operation if needs_disc(operation) && tray.is_open => Err(Sense::TRAY_OPEN),
        operation if needs_disc(operation) && !tray.is_loaded() => Err(Sense::TRAY_EMPTY),
        SEEK_10 if number(2, 4) >= drive.sectors => Err(Sense::PAST_THE_END),
        TEST_UNIT_READY | SEEK_10 => nothing,
        READ_CAPACITY => Ok(Request::Reply(disc::capacity(drive))),
        READ_TOC => reply(disc::table_of_contents(packet, drive), number(7, 2)),
        READ_DISC_INFORMATION => reply(Some(disc::disc_information()), number(7, 2)),
        READ_10 => read(number(7, 2)),
        READ_12 => read(number(6, 4)),
        READ_CD if packet[9] == USER_DATA_ONLY => read(number(6, 3)),
        READ_CD => Err(Sense::INVALID_FIELD),
        _ => Err(Sense::UNKNOWN_COMMAND),
    }
}

/// By DMA, or else in blocks no longer than the limit that the driver put in LBA Mid and High.
fn protocol(input: &TaskFile, bytes: u32, drive: &Identity) -> Protocol {
    const DMA: u16 = 1;
    let sector = drive.sector_size.bytes();
    let limit = match (input.lba >> 8) as u32 & 0xFFFE {
        0 => 0xFFFE,
        limit => limit,
    };
    match bytes {
        0 => Protocol::NonData,
        _ if input.features & DMA != 0 => Protocol::Dma,
        _ if limit >= sector => Protocol::Pio(limit - limit % sector),
        _ => Protocol::Pio(limit),
    }
}

impl Command {
    pub(super) fn asks_for_sense(&self) -> bool {
        self.packet == Some(REQUEST_SENSE)
    }
}

pub(super) fn decode(input: TaskFile, packet: &Packet, drive: &Identity, tray: &Tray) -> Command {
    let mut command = Command::blank(opcode::PACKET, input);
    command.packet = Some(packet[0]);
    if matches!(packet[0], READ_10 | READ_12 | READ_CD) {
        command.op = Op::Read;
    }
    let refuse = |sense| Action::Refuse(Failure::sensed(sense));
    command.action = match understand(packet, drive, tray) {
        Err(sense) => refuse(sense),
        Ok(Request::Act(action)) => action,
        Ok(Request::Reply(data)) if data.is_empty() => Action::Nothing,
        Ok(Request::Reply(data)) => {
            (command.bytes, command.reply) = (data.len() as u32, data);
            Action::Reply
        }
        Ok(Request::Read { first, count }) => {
            command.sectors = first..first + count;
            if command.sectors.end > drive.sectors {
                refuse(Sense::PAST_THE_END)
            } else if count > MAX_SECTORS {
                refuse(Sense::INVALID_FIELD)
            } else {
                command.bytes = drive.sector_size.bytes_in(SectorCount(count));
                Action::Read
            }
        }
    };
    command.protocol = protocol(&input, command.bytes, drive);
    command
}
