//! SMART (ATA8-ACS 7.53), with the attributes that drive makers have in common.

use std::time::Duration;

use byteorder::{ByteOrder, LittleEndian};
use headcrash_ata::{PAGE_BYTES, TaskFile, log, seal};

use super::health::{Health, LOGGED_ERRORS, LoggedError};
use crate::DiskSummary;

/// In LBA bits 23:8 of every SMART command, and of the status of a healthy drive.
const KEY: u64 = 0xC2_4F00;
const THRESHOLD_EXCEEDED: u64 = 0x2C_F400;
const KEY_MASK: u64 = 0xFF_FF00;
const SUMMARY_ERROR_LOG: u8 = 0x01;

const BEST: u8 = 100;
/// The drive calls itself failing when attribute 5 has sunk to this: at 900 reallocated sectors.
const SPARES_THRESHOLD: u8 = 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Request {
    Read(Page),
    Switch(bool),
    Status,
    /// Saving attributes, now or by a timer. They are always up to date.
    Save,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Page {
    Values,
    Thresholds,
    Directory,
    ErrorLog,
}

impl Request {
    pub(super) fn decode(input: &TaskFile, enabled: bool) -> Option<Self> {
        let request = match (input.features as u8, input.lba as u8, input.count as u8) {
            (0xD0, ..) => Self::Read(Page::Values),
            (0xD1, ..) => Self::Read(Page::Thresholds),
            (0xD2, _, 0x00 | 0xF1) | (0xD3, ..) => Self::Save,
            (0xD5, log::DIRECTORY, 1) => Self::Read(Page::Directory),
            (0xD5, SUMMARY_ERROR_LOG, 1) => Self::Read(Page::ErrorLog),
            (0xD8, ..) => Self::Switch(true),
            (0xD9, ..) => Self::Switch(false),
            (0xDA, ..) => Self::Status,
            _ => return None,
        };
        let allowed = enabled || request == Self::Switch(true);
        (allowed && input.lba & KEY_MASK == KEY).then_some(request)
    }
}

/// The outputs of SMART RETURN STATUS.
pub(super) fn status(health: &Health, mut registers: TaskFile) -> TaskFile {
    if spares(health) <= SPARES_THRESHOLD {
        registers.lba = registers.lba & !KEY_MASK | THRESHOLD_EXCEEDED;
    }
    registers
}

fn spares(health: &Health) -> u8 {
    BEST - (health.reallocated / 10).min(u64::from(BEST - 1)) as u8
}

/// A directory of logs of one page each. Its own word, the first, is the version: 1 as well.
pub(super) fn directory(logs: &[u8]) -> [u8; PAGE_BYTES] {
    let mut page = [0; PAGE_BYTES];
    for &address in logs {
        page[usize::from(address) * 2] = 1;
    }
    page
}

impl Page {
    pub(super) fn build(
        self,
        health: &Health,
        totals: &DiskSummary,
        now: Duration,
    ) -> [u8; PAGE_BYTES] {
        let mut page = [0; PAGE_BYTES];
        match self {
            Page::Directory => return directory(&[log::DIRECTORY, SUMMARY_ERROR_LOG]),
            Page::ErrorLog => write_error_log(&mut page, health),
            Page::Values | Page::Thresholds => {
                self.write_attributes(&mut page, health, totals, now)
            }
        }
        seal(&mut page);
        page
    }

    fn write_attributes(
        self,
        page: &mut [u8],
        health: &Health,
        totals: &DiskSummary,
        now: Duration,
    ) {
        const REVISION: u8 = 0x10;
        const ENTRY_BYTES: usize = 12;
        /// An event count that is kept up to date and preserved; bit 0 makes it predict failure.
        const COUNTER: u8 = 0x32;
        let counter = |id, raw| (id, COUNTER, BEST, 0, raw);
        let attributes = [
            (
                5,
                COUNTER | 1,
                spares(health),
                SPARES_THRESHOLD,
                health.reallocated,
            ),
            counter(9, hours(now)),
            counter(12, 1),
            counter(187, health.uncorrectable_errors),
            counter(197, health.pending()),
            counter(199, health.crc_errors),
            counter(241, totals.sectors_written),
            counter(242, totals.sectors_read),
        ];
        page[0] = REVISION;
        let entries = page[2..].chunks_exact_mut(ENTRY_BYTES);
        for (entry, (id, flags, value, threshold, raw)) in entries.zip(attributes) {
            if self == Page::Thresholds {
                entry[..2].copy_from_slice(&[id, threshold]);
            } else {
                entry[..5].copy_from_slice(&[id, flags, 0, value, value]);
                entry[5..11].copy_from_slice(&raw.to_le_bytes()[..6]);
            }
        }
        if self == Page::Values {
            // It saves attributes before sleeping and by a timer, and it has an error log.
            page[368..371].copy_from_slice(&[3, 0, 1]);
        }
    }
}

fn hours(time: Duration) -> u64 {
    time.as_secs() / 3600
}

/// A ring of five entries, each the failing command and then its result (ATA8-ACS A.14).
fn write_error_log(page: &mut [u8], health: &Health) {
    const ENTRY_BYTES: usize = 90;
    const LAST_COMMAND: usize = 48;
    const RESULT: usize = 60;
    const ACTIVE: u8 = 3;
    let registers = |first: u8, file: TaskFile, last: u8| {
        let [low, mid, high, ..] = file.lba.to_le_bytes();
        [
            0,
            first,
            file.count as u8,
            low,
            mid,
            high,
            file.device,
            last,
        ]
    };
    page[0] = 1;
    let oldest = health.error_count - health.errors.len() as u64;
    for (
        number,
        &LoggedError {
            opcode,
            input,
            result,
            time,
        },
    ) in (oldest..).zip(&health.errors)
    {
        let index = (number % LOGGED_ERRORS as u64) as usize;
        page[1] = index as u8 + 1;
        let entry = &mut page[2 + index * ENTRY_BYTES..][..ENTRY_BYTES];
        entry[LAST_COMMAND..][..8].copy_from_slice(&registers(input.features as u8, input, opcode));
        LittleEndian::write_u32(&mut entry[LAST_COMMAND + 8..], time.as_millis() as u32);
        let shown = registers(result.error.bits(), result.registers, result.status.bits());
        entry[RESULT..][..8].copy_from_slice(&shown);
        entry[RESULT + 27] = ACTIVE;
        LittleEndian::write_u16(&mut entry[RESULT + 28..], hours(time) as u16);
    }
    LittleEndian::write_u16(&mut page[452..], health.error_count.min(0xFFFF) as u16);
}
