//! What a CD-ROM drive says of itself and its disc, which has one data track (MMC-5, clause 6).
//!
//! Each function gives a whole reply, or `None` if the packet asks for something that is not there.

use super::identify::{FIRMWARE, Identity};
use super::sense::Sense;

const DATA_TRACK: u8 = 0x14;
const LEAD_OUT: u8 = 0xAA;
const CD_ROM_PROFILE: u8 = 0x08;
const TRAY_THAT_EJECTS_AND_LOCKS: u8 = 0x29;

/// What can change in an optical drive.
#[derive(Clone, Default)]
pub(super) struct Tray {
    has_disc: bool,
    pub(super) is_open: bool,
    pub(super) is_locked: bool,
    /// Why the last packet command failed.
    pub(super) sense: Sense,
}

impl Tray {
    pub(super) fn new(has_disc: bool) -> Self {
        Self {
            has_disc,
            ..Self::default()
        }
    }

    pub(super) fn is_loaded(&self) -> bool {
        self.has_disc && !self.is_open
    }
}

/// Most replies start with the length of their rest.
fn with_length(body: &[u8]) -> Vec<u8> {
    [&(body.len() as u16).to_be_bytes(), body].concat()
}

pub(super) fn inquiry(packet: &[u8], drive: &Identity) -> Option<Vec<u8>> {
    const WANTS_VITAL_DATA: u8 = 1;
    // A removable CD device that follows ATAPI, then the length of the rest.
    let header = [0x05, 0x80, 0x00, 0x32, 31, 0, 0, 0];
    let names = format!("{:8}{:16.16}{FIRMWARE:4}", "HEADCRSH", drive.model);
    (packet[1] & WANTS_VITAL_DATA == 0).then(|| [&header, names.as_bytes()].concat())
}

pub(super) fn capacity(drive: &Identity) -> Vec<u8> {
    let last = u32::try_from(drive.sectors - 1).unwrap_or(u32::MAX);
    [last, drive.sector_size.bytes()]
        .map(u32::to_be_bytes)
        .concat()
}

/// A sector's address as a number, or as minute, second and frame from the start of the lead-in.
fn address(sector: u64, as_time: bool) -> [u8; 4] {
    let frames = sector + 150;
    match as_time {
        true => {
            [0, frames / 75 / 60, frames / 75 % 60, frames % 75].map(|part| part.min(255) as u8)
        }
        false => (sector as u32).to_be_bytes(),
    }
}

pub(super) fn table_of_contents(packet: &[u8], drive: &Identity) -> Option<Vec<u8>> {
    let as_time = packet[1] & 2 != 0;
    let track = |number, sector| [[0, DATA_TRACK, number, 0], address(sector, as_time)].concat();
    let point = |number, [_, m, s, f]: [u8; 4]| vec![1, DATA_TRACK, 0, number, 0, 0, 0, 0, m, s, f];
    // Old drivers put the format in the control byte.
    let format = match packet[2] & 0x0F {
        0 => packet[9] >> 6,
        format => format,
    };
    let entries = match (format, packet[6]) {
        (0, 0 | 1) => vec![track(1, 0), track(LEAD_OUT, drive.sectors)],
        (0, LEAD_OUT) => vec![track(LEAD_OUT, drive.sectors)],
        // The first track of the last session.
        (1, _) => vec![track(1, 0)],
        // As recorded: the first and last track, the lead-out, and the track.
        (2, _) => vec![
            point(0xA0, [0, 1, 0, 0]),
            point(0xA1, [0, 1, 0, 0]),
            point(0xA2, address(drive.sectors, true)),
            point(1, address(0, true)),
        ],
        _ => return None,
    };
    Some(with_length(&[vec![1, 1], entries.concat()].concat()))
}

pub(super) fn disc_information() -> Vec<u8> {
    // Finalized; track 1 is the first, in the one session; any host may use it.
    let mut body = vec![0x0E, 1, 1, 1, 1, 0x20];
    body.resize(32, 0);
    with_length(&body)
}

pub(super) fn configuration(packet: &[u8], tray: &Tray) -> Vec<u8> {
    const ALWAYS: u8 = 3;
    const ONLY_THE_FIRST: u8 = 2;
    let has_disc = u8::from(tray.is_loaded());
    let features: [(u16, u8, &[u8]); 5] = [
        (0x00, ALWAYS, &[0, CD_ROM_PROFILE, has_disc, 0]), // the profiles
        (0x01, ALWAYS, &[0, 0, 0, 2]),                     // the interface: ATAPI
        (0x03, ALWAYS, &[TRAY_THAT_EJECTS_AND_LOCKS, 0, 0, 0]),
        (0x10, has_disc, &[0, 0, 8, 0, 0, 1, 0, 0]), // any 2 KiB sector can be read
        (0x1E, has_disc, &[0; 4]),                   // it reads CDs
    ];
    let first = u16::from_be_bytes([packet[2], packet[3]]);
    let mut body = vec![0, 0, 0, CD_ROM_PROFILE * has_disc];
    for (code, flags, data) in features {
        if code == first || code > first && packet[1] & 3 != ONLY_THE_FIRST {
            body.extend([&code.to_be_bytes(), &[flags, data.len() as u8], data].concat());
        }
    }
    [&(body.len() as u32).to_be_bytes(), &body[..]].concat()
}

/// Nothing happens unasked, so this only says whether the disc is in.
pub(super) fn event_status(packet: &[u8], tray: &Tray) -> Option<Vec<u8>> {
    const MEDIA_CLASS: u8 = 4;
    const MEDIA: u8 = 1 << MEDIA_CLASS;
    const NO_EVENT: u8 = 0x80;
    let is_polled = packet[1] & 1 != 0;
    let state = u8::from(tray.is_open) | u8::from(tray.is_loaded()) << 1;
    is_polled.then(|| match packet[4] & MEDIA {
        0 => with_length(&[NO_EVENT, MEDIA]),
        _ => with_length(&[MEDIA_CLASS, MEDIA, 0, state, 0, 0]),
    })
}

pub(super) fn mode_pages(packet: &[u8], tray: &Tray) -> Option<Vec<u8>> {
    const CHANGEABLE: u8 = 1;
    let [high, low] = 7056u16.to_be_bytes(); // 40x, in kB/s
    let mechanism = TRAY_THAT_EJECTS_AND_LOCKS | u8::from(tray.is_locked) << 1;
    let error_recovery = vec![0x01, 6, 0, 5, 0, 0, 0, 0];
    let capabilities = vec![
        0x2A, 18, 3, 0, 0, 0, mechanism, 0, high, low, 0, 0, 0, 0, high, low, 0, 0, 0, 0,
    ];
    let mut pages = match packet[2] & 0x3F {
        0x01 => vec![error_recovery],
        0x2A => vec![capabilities],
        0x3F => vec![error_recovery, capabilities],
        _ => return None,
    };
    if packet[2] >> 6 == CHANGEABLE {
        pages.iter_mut().for_each(|page| page[2..].fill(0));
    }
    let medium = match (tray.is_open, tray.has_disc) {
        (true, _) => 0x71,
        (_, false) => 0x70,
        _ => 0x01,
    };
    Some(with_length(
        &[vec![medium, 0, 0, 0, 0, 0], pages.concat()].concat(),
    ))
}
