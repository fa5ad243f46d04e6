//! What an opcode and its registers ask for (ATA8-ACS, clause 7).

use std::ops::Range;

use headcrash_ata::opcode::{self, *};
use headcrash_ata::{Error, PAGE_BYTES, TaskFile, log};
use headcrash_faults::Op;

use super::geometry::Addressing;
use super::identify::Identity;
use super::job::Failure;
use super::settings::{Power, Settings};
use super::units::SectorCount;
use super::{packet, smart};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Direction {
    ToHost,
    ToDrive,
}

/// How a command's data travels.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Protocol {
    NonData,
    /// In blocks of this many bytes, each with its own DRQ and interrupt.
    Pio(u32),
    Dma,
    /// With this tag.
    Queued(u8),
}

impl Protocol {
    const PAGE: Self = Self::Pio(PAGE_BYTES as u32);

    pub(crate) fn tag(self) -> Option<u8> {
        match self {
            Self::Queued(tag) => Some(tag),
            _ => None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Action {
    Read,
    Verify,
    Write {
        fua: bool,
    },
    MarkUnreadable {
        logged: bool,
    },
    Trim,
    Flush,
    Identify,
    ReadLog(u8),
    Smart(smart::Request),
    SetFeatures,
    SetMultiple,
    SetGeometry,
    SetPower(Power),
    CheckPower,
    NativeMax,
    Diagnose,
    /// Such as a seek, which nothing can observe.
    Nothing,
    /// Sends the command's own `reply`.
    Reply,
    OpenTray(bool),
    LockTray(bool),
    Refuse(Failure),
}

/// A decoded command. It never changes once the drive has it.
#[derive(Clone, Debug)]
pub(crate) struct Command {
    pub(crate) protocol: Protocol,
    pub(crate) direction: Direction,
    /// The length of its data.
    pub(crate) bytes: u32,
    pub(super) opcode: u8,
    pub(super) input: TaskFile,
    pub(super) action: Action,
    pub(super) op: Op,
    pub(super) addressing: Addressing,
    /// Empty if it addresses none.
    pub(super) sectors: Range<u64>,
    /// Its packet's operation code, if it has one.
    pub(super) packet: Option<u8>,
    pub(super) reply: Vec<u8>,
}

impl Command {
    /// One that moves no data, and is refused.
    pub(super) fn blank(opcode: u8, input: TaskFile) -> Self {
        Self {
            protocol: Protocol::NonData,
            direction: Direction::ToHost,
            bytes: 0,
            opcode,
            input,
            action: Action::Refuse(Failure::ABORT),
            op: Op::Other,
            addressing: Addressing::Lba48,
            sectors: 0..0,
            packet: None,
            reply: Vec::new(),
        }
    }

    pub(super) fn decode(
        opcode: u8,
        input: TaskFile,
        drive: &Identity,
        settings: &Settings,
    ) -> Self {
        let addressing = match is_48_bit(opcode) {
            true => Addressing::Lba48,
            false if opcode == FLUSH_CACHE => Addressing::Lba28,
            false => Addressing::short(&input, settings.geometry),
        };
        let blank = Self {
            addressing,
            ..Self::blank(opcode, input)
        };
        if drive.is_optical && !is_for_packet_devices(opcode) || blank.is_unsupported(drive) {
            return blank;
        }
        let command = match blank.media_access(drive, settings) {
            Some((action, protocol)) => blank.on_sectors(action, protocol, drive),
            None => blank.without_sectors(drive, settings),
        };
        let modifies = matches!(
            command.action,
            Action::Write { .. } | Action::MarkUnreadable { .. } | Action::Trim
        );
        if modifies && drive.read_only {
            return command.refused(Failure::ABORT);
        }
        command
    }

    /// What the commands that name a range of sectors do, and how.
    fn media_access(&self, drive: &Identity, settings: &Settings) -> Option<(Action, Protocol)> {
        let pio = Protocol::Pio(drive.sector_size.bytes());
        // Drives that have never been told a block size use their largest.
        let block = settings.multiple.unwrap_or(drive.max_multiple());
        let multiple = Protocol::Pio(drive.sector_size.bytes_in(SectorCount(block.into())));
        let queued = Protocol::Queued(self.input.tag());
        let write = |fua| Action::Write { fua };
        let mark = |logged| (Action::MarkUnreadable { logged }, Protocol::NonData);
        Some(match self.opcode {
            READ_SECTORS | READ_SECTORS_NO_RETRY | READ_SECTORS_EXT => (Action::Read, pio),
            READ_MULTIPLE | READ_MULTIPLE_EXT if block > 0 => (Action::Read, multiple),
            READ_DMA | READ_DMA_NO_RETRY | READ_DMA_EXT => (Action::Read, Protocol::Dma),
            READ_FPDMA_QUEUED => (Action::Read, queued),
            READ_VERIFY_SECTORS | READ_VERIFY_SECTORS_NO_RETRY | READ_VERIFY_SECTORS_EXT => {
                (Action::Verify, Protocol::NonData)
            }
            WRITE_SECTORS | WRITE_SECTORS_NO_RETRY | WRITE_SECTORS_EXT => (write(false), pio),
            WRITE_MULTIPLE | WRITE_MULTIPLE_EXT if block > 0 => (write(false), multiple),
            WRITE_MULTIPLE_FUA_EXT if block > 0 => (write(true), multiple),
            WRITE_DMA | WRITE_DMA_NO_RETRY | WRITE_DMA_EXT => (write(false), Protocol::Dma),
            WRITE_DMA_FUA_EXT => (write(true), Protocol::Dma),
            WRITE_FPDMA_QUEUED => (write(self.input.device & TaskFile::DEVICE_FUA != 0), queued),
            WRITE_UNCORRECTABLE_EXT => match self.input.features as u8 {
                0x55 | 0xA5 => mark(true),
                0x5A | 0xAA => mark(false),
                _ => return None,
            },
            _ => return None,
        })
    }

    fn on_sectors(mut self, action: Action, protocol: Protocol, drive: &Identity) -> Self {
        (self.action, self.protocol) = (action, protocol);
        (self.op, self.direction) = match action {
            Action::Read | Action::Verify => (Op::Read, Direction::ToHost),
            Action::Write { .. } => (Op::Write, Direction::ToDrive),
            _ => (Op::Other, Direction::ToHost),
        };
        let count = self.addressing.sector_count(match protocol {
            Protocol::Queued(_) => self.input.features,
            _ => self.input.count,
        });
        if protocol != Protocol::NonData {
            self.bytes = drive.sector_size.bytes_in(SectorCount(count));
        }
        let Some(first) = self.addressing.first_sector(&self.input) else {
            return self.refused(Failure::of(Error::IDNF));
        };
        self.sectors = first..first + count;
        let limit = drive.sectors.min(self.addressing.limit());
        if self.sectors.end > limit {
            return self.refused(Failure::at(Error::IDNF, first.max(limit)));
        }
        self
    }

    fn without_sectors(mut self, drive: &Identity, settings: &Settings) -> Self {
        let TaskFile {
            features,
            count,
            lba,
            ..
        } = self.input;
        self.action = match self.opcode {
            FLUSH_CACHE | FLUSH_CACHE_EXT => {
                self.op = Op::Flush;
                Action::Flush
            }
            DATA_SET_MANAGEMENT if features & 1 != 0 && (1..=drive.trim_pages).contains(&count) => {
                (self.op, self.direction) = (Op::Trim, Direction::ToDrive);
                return self.with_pages(Action::Trim, Protocol::Dma, count);
            }
            IDENTIFY_PACKET_DEVICE | DEVICE_RESET if !drive.is_optical => return self,
            DEVICE_RESET => Action::Diagnose,
            IDENTIFY_DEVICE | IDENTIFY_PACKET_DEVICE => {
                self.op = Op::Identify;
                return self.with_pages(Action::Identify, Protocol::PAGE, 1);
            }
            READ_LOG_EXT | READ_LOG_DMA_EXT => {
                let (address, page) = (lba as u8, lba & 0xFF_0000_FF00);
                if !drive.logs().contains(&address) || page != 0 || count != 1 {
                    return self;
                }
                let protocol = match self.opcode {
                    READ_LOG_EXT => Protocol::PAGE,
                    _ => Protocol::Dma,
                };
                return self.with_pages(Action::ReadLog(address), protocol, 1);
            }
            SMART => match smart::Request::decode(&self.input, settings.smart) {
                Some(request @ smart::Request::Read(_)) => {
                    return self.with_pages(Action::Smart(request), Protocol::PAGE, 1);
                }
                Some(request) => Action::Smart(request),
                None => return self,
            },
            SET_FEATURES => Action::SetFeatures,
            SET_MULTIPLE_MODE => Action::SetMultiple,
            INITIALIZE_DEVICE_PARAMETERS => Action::SetGeometry,
            STANDBY | STANDBY_IMMEDIATE => Action::SetPower(Power::Standby),
            IDLE | IDLE_IMMEDIATE => Action::SetPower(Power::Idle),
            SLEEP => Action::SetPower(Power::Asleep),
            CHECK_POWER_MODE => Action::CheckPower,
            READ_NATIVE_MAX_ADDRESS | READ_NATIVE_MAX_ADDRESS_EXT => Action::NativeMax,
            EXECUTE_DEVICE_DIAGNOSTIC => Action::Diagnose,
            // The low four bits were once a step rate.
            code if code & 0xF0 == RECALIBRATE => Action::Nothing,
            code if code & 0xF0 == SEEK => match self.addressing.first_sector(&self.input) {
                Some(sector) if sector < drive.sectors => Action::Nothing,
                _ => Action::Refuse(Failure::of(Error::IDNF)),
            },
            _ => return self,
        };
        self
    }

    fn with_pages(mut self, action: Action, protocol: Protocol, pages: u16) -> Self {
        (self.action, self.protocol) = (action, protocol);
        self.bytes = u32::from(pages) * PAGE_BYTES as u32;
        self
    }

    /// A refused command moves no data, but a queued one still reports through its tag.
    pub(super) fn refused(mut self, failure: Failure) -> Self {
        (self.action, self.bytes) = (Action::Refuse(failure), 0);
        if self.protocol.tag().is_none() {
            self.protocol = Protocol::NonData;
        }
        self
    }

    pub(crate) fn name(&self) -> &'static str {
        self.packet
            .map(packet::name)
            .or(opcode::name(self.opcode))
            .unwrap_or("UNKNOWN")
    }

    pub(crate) fn is_packet(&self) -> bool {
        self.packet.is_some()
    }

    /// Also if the drive refuses it for lack of a queue.
    pub(crate) fn has_queued_opcode(&self) -> bool {
        matches!(self.opcode, READ_FPDMA_QUEUED | WRITE_FPDMA_QUEUED)
    }

    /// Empty unless it is a write.
    pub(crate) fn written_sectors(&self) -> Range<u64> {
        match self.action {
            Action::Write { .. } => self.sectors.clone(),
            _ => 0..0,
        }
    }

    pub(super) fn lacks_lba_bit(&self) -> bool {
        is_48_bit(self.opcode)
            && !self.sectors.is_empty()
            && self.input.device & TaskFile::DEVICE_LBA == 0
    }

    /// Whether it belongs to a feature that this disk's IDENTIFY data denies.
    pub(super) fn is_unsupported(&self, drive: &Identity) -> bool {
        let is_missing = match self.opcode {
            READ_FPDMA_QUEUED | WRITE_FPDMA_QUEUED => drive.queue_depth == 0,
            READ_LOG_EXT | READ_LOG_DMA_EXT => !drive.has_lba48,
            WRITE_DMA_FUA_EXT | WRITE_MULTIPLE_FUA_EXT => !drive.has_fua,
            DATA_SET_MANAGEMENT => drive.trim_pages == 0,
            opcode => is_48_bit(opcode) && !drive.has_lba48,
        };
        is_missing && !drive.is_optical
    }

    pub(super) fn is_multiple(&self) -> bool {
        matches!(
            self.opcode,
            READ_MULTIPLE
                | READ_MULTIPLE_EXT
                | WRITE_MULTIPLE
                | WRITE_MULTIPLE_EXT
                | WRITE_MULTIPLE_FUA_EXT
        )
    }

    pub(super) fn ends_queue_error(&self) -> bool {
        self.action == Action::ReadLog(log::NCQ_ERROR)
    }
}

fn is_48_bit(opcode: u8) -> bool {
    matches!(
        opcode,
        DATA_SET_MANAGEMENT
            | READ_SECTORS_EXT
            | READ_DMA_EXT
            | READ_NATIVE_MAX_ADDRESS_EXT
            | READ_MULTIPLE_EXT
            | WRITE_SECTORS_EXT
            | WRITE_DMA_EXT
            | WRITE_MULTIPLE_EXT
            | WRITE_DMA_FUA_EXT
            | READ_VERIFY_SECTORS_EXT
            | WRITE_UNCORRECTABLE_EXT
            | READ_FPDMA_QUEUED
            | WRITE_FPDMA_QUEUED
            | WRITE_MULTIPLE_FUA_EXT
            | FLUSH_CACHE_EXT
    )
}

/// The ATA commands that a packet device knows. It refuses the others.
fn is_for_packet_devices(code: u8) -> bool {
    matches!(
        code,
        IDENTIFY_PACKET_DEVICE
            | DEVICE_RESET
            | EXECUTE_DEVICE_DIAGNOSTIC
            | SET_FEATURES
            | STANDBY_IMMEDIATE
            | IDLE_IMMEDIATE
            | CHECK_POWER_MODE
            | SLEEP
    )
}
