//! Polled PIO on the primary master, as hobby kernels do it.

use alloc::vec;

use headcrash_ata::ide::{
    CHANNELS, COUNT, DATA, DEVICE, ERROR_FEATURES, LBA_HIGH, LBA_LOW, STATUS_COMMAND,
};
use headcrash_ata::{Control, Status, TaskFile, opcode};
use headcrash_boot::port::{in8, in16_string, out8, out16_string};

use crate::load::{Load, Request, SECTOR};

const BASE: u16 = CHANNELS[0].command;

pub(crate) fn run(load: &mut Load) {
    out8(CHANNELS[0].control, Control::NIEN.bits());
    let mut buffer = vec![0; load.bytes()];
    while let Some(request) = load.start(&mut buffer) {
        match transfer(request, &mut buffer) {
            Ok(()) => load.succeeded(request, &buffer),
            Err(lba) => load.failed_at(lba),
        }
    }
    out8(BASE + STATUS_COMMAND, opcode::FLUSH_CACHE);
    wait().expect("the flush");
}

fn transfer(request: Request, buffer: &mut [u8]) -> Result<(), u64> {
    let file = TaskFile::lba28(request.lba, (buffer.len() / SECTOR) as u32);
    out8(BASE + DEVICE, file.device);
    out8(BASE + COUNT, file.count as u8);
    for (offset, byte) in (LBA_LOW..=LBA_HIGH).zip(file.lba.to_le_bytes()) {
        out8(BASE + offset, byte);
    }
    if request.write {
        out8(BASE + STATUS_COMMAND, opcode::WRITE_SECTORS);
        for sector in buffer.chunks(SECTOR) {
            wait()?;
            out16_string(BASE + DATA, sector);
        }
        return wait();
    }
    out8(BASE + STATUS_COMMAND, opcode::READ_SECTORS);
    for sector in buffer.chunks_mut(SECTOR) {
        wait()?;
        in16_string(BASE + DATA, sector);
    }
    Ok(())
}

/// Polls until the drive is not busy. An error gives its sector.
fn wait() -> Result<(), u64> {
    loop {
        let status = Status::from_bits_retain(in8(BASE + STATUS_COMMAND));
        if status.contains(Status::BSY) {
            continue;
        }
        if !status.contains(Status::ERR) {
            return Ok(());
        }
        in8(BASE + ERROR_FEATURES);
        let bytes = (LBA_LOW..=LBA_HIGH).rev().map(|offset| in8(BASE + offset));
        return Err(bytes.fold(0, |lba, byte| lba << 8 | u64::from(byte)));
    }
}
