//! A port's DMA: PRD tables and the received-FIS area.

use headcrash_ata::ahci::{PRD_TABLE, PortInterrupt, Prd, received};
use headcrash_ata::fis;

use super::issue::Sent;
use super::port::Port;
use crate::Mistake;
use crate::context::Context;
use crate::diagnosis::snapshot::DmaFault;
use crate::dma::{Buffer, OutsideRam};
use crate::drive::{Direction, Transfer};

/// Where an address leads. A 32-bit controller has no wires for the upper half.
pub(super) fn bus_address(address: u64, cx: &Context) -> u64 {
    match cx.hardware.ahci.has_64_bit_dma {
        true => address,
        false => address & u64::from(u32::MAX),
    }
}

impl Port {
    /// Puts a FIS in its place in the received-FIS area.
    pub(super) fn post(&mut self, place: u64, fis: &[u8], cx: &mut Context) {
        if self.fis_engine.enabled
            && self.bus_master
            && let Err(outside) = self
                .ram
                .write(bus_address(self.fis_address, cx), place, fis)
        {
            self.bus_error(outside, cx);
        }
    }

    pub(super) fn bus_error(&mut self, outside: OutsideRam, cx: &mut Context) {
        let fault = outside.report(self.disk(), cx);
        self.dma_fault.get_or_insert(fault);
        self.raise(PortInterrupt::HBFS);
        self.halt(cx);
    }

    pub(super) fn transfer(&mut self, transfer: Transfer, cx: &mut Context) {
        let tag = transfer.protocol.tag();
        if let Some(tag) = tag.filter(|_| transfer.bytes > 0) {
            let to_host = transfer.direction == Direction::ToHost;
            self.post(
                received::DMA_SETUP,
                &fis::dma_setup(tag, to_host, transfer.bytes),
                cx,
            );
        }
        let Some(sent) = self.list.sent(tag) else {
            return self.halt(cx);
        };
        self.list.current_slot = sent.slot;
        match self.move_data(sent, transfer, cx) {
            Ok(interrupts) => self.raise(interrupts),
            Err(outside) => self.bus_error(outside, cx),
        }
    }

    /// Walks the PRDs as far as the transfer needs. Returns the interrupts that they cause.
    fn move_data(
        &mut self,
        sent: Sent,
        transfer: Transfer,
        cx: &mut Context,
    ) -> Result<PortInterrupt, OutsideRam> {
        let Sent { slot, header } = sent;
        let table = bus_address(header.table, cx);
        let mut interrupts = PortInterrupt::empty();
        let bytes = transfer.bytes + transfer.noise;
        let mut buffer = Buffer::new(&self.ram, bytes);
        for index in 0..u64::from(header.prd_count) {
            let prd = Prd::parse(
                &self
                    .ram
                    .read(table, PRD_TABLE + index * Prd::BYTES as u64)?,
            );
            if (prd.address | u64::from(prd.len)) & 1 != 0 {
                self.report(Mistake::OddPrd, cx, || {
                    format!(
                        "gave slot {slot} a PRD of {} bytes at {:#x}",
                        prd.len, prd.address
                    )
                });
            }
            self.check_address("a buffer", prd.address, 1, cx);
            self.last_buffer.get_or_insert(prd.address);
            if bus_address(prd.address, cx) != prd.address
                && self.ram.read::<1>(prd.address, 0).is_ok()
            {
                self.dma_fault = Some(DmaFault::Cut(prd.address));
            }
            if prd.interrupt && buffer.missing() > transfer.noise {
                interrupts |= PortInterrupt::DPS;
            }
            buffer.add(bus_address(prd.address, cx), prd.len)?;
            if buffer.missing() == 0 {
                break;
            }
        }
        if buffer.missing() > 0 {
            self.report(Mistake::ShortPrdTable, cx, || {
                let covered = bytes - buffer.missing();
                format!("gave PRDs for {covered} bytes to a transfer of {bytes} in slot {slot}")
            });
            interrupts |= PortInterrupt::OFS;
        }
        match &mut self.drive {
            Some(drive) if buffer.missing() > 0 && transfer.direction == Direction::ToDrive => {
                drive.abort_transfer(cx);
            }
            Some(drive) => drive.transfer(buffer.slices(), cx),
            None => {}
        }
        Ok(interrupts)
    }
}
