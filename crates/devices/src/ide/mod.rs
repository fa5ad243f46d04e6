//! A PIIX3 IDE controller: two channels, each with a bus master.

pub(crate) mod bus_master;
mod channel;
mod leftovers;
mod pause;
mod pio;
mod reset;
mod snapshot;
mod unit;

use headcrash_ata::ide::{CHANNELS, ChannelPorts, DATA, DEVICE, ERROR_FEATURES, STATUS_COMMAND};

use crate::Bus;
use crate::access::Target;
use crate::bay::Bay;
use crate::context::Context;
use crate::dma::Ram;
use crate::drive::Drive;
use crate::pci::Pci;
use crate::register::Register as Named;
use channel::Channel;

/// One port of one channel.
#[derive(Clone, Copy)]
pub(crate) struct Register {
    channel: usize,
    block: Block,
    offset: u16,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Block {
    Command,
    Control,
    BusMaster,
}

impl Register {
    /// The register at an offset from BAR4.
    pub(crate) fn of_bus_master(offset: u16) -> Self {
        Self {
            channel: usize::from(offset / bus_master::PORTS),
            block: Block::BusMaster,
            offset: offset % bus_master::PORTS,
        }
    }

    #[inline]
    fn named(self, is_write: bool) -> (Target, Named) {
        let named = match (self.block, self.offset, is_write) {
            (Block::Command, DATA, _) => Named::Data,
            (Block::Command, ERROR_FEATURES, false) => Named::Error,
            (Block::Command, ERROR_FEATURES, true) => Named::Features,
            (Block::Command, DEVICE, _) => Named::Device,
            (Block::Command, STATUS_COMMAND, false) => Named::Status,
            (Block::Command, STATUS_COMMAND, true) => Named::Command,
            (Block::Command, offset, _) => Named::Parameter(offset),
            (Block::Control, _, false) => Named::AlternateStatus,
            (Block::Control, _, true) => Named::DeviceControl,
            (Block::BusMaster, offset, _) => Named::BusMaster(offset),
        };
        (Target::Channel(self.channel), named)
    }

    /// What a driver reads there.
    pub(crate) fn name(self) -> String {
        let (channel, register) = self.named(false);
        format!("{} of the {channel}", register.name())
    }

    /// The register of a channel that has these ports.
    fn at(port: u16, channel: usize, ports: ChannelPorts) -> Option<Self> {
        let (block, offset) = match port.wrapping_sub(ports.command) {
            offset @ DATA..=STATUS_COMMAND => (Block::Command, offset),
            _ if port == ports.control => (Block::Control, 0),
            _ => return None,
        };
        Some(Self {
            channel,
            block,
            offset,
        })
    }

    pub(crate) fn is_command(self) -> bool {
        (self.block, self.offset) == (Block::Command, headcrash_ata::ide::STATUS_COMMAND)
    }

    fn is_status(self) -> bool {
        matches!(
            (self.block, self.offset),
            (Block::Command, STATUS_COMMAND) | (Block::Control, _)
        )
    }

    fn is_data(self) -> bool {
        self.block == Block::Command && self.offset == DATA
    }
}

#[derive(Clone)]
pub(crate) struct Ide {
    channels: [Channel; 2],
    /// The guest has reached it, so firmware is done with it.
    is_with_guest: bool,
}

impl Ide {
    pub(crate) fn new(bay: &mut Bay, ram: &Ram, pci: &Pci) -> Self {
        let channel = |number: usize| {
            let drives = [0, 1].map(|unit| bay.take(Bus::Ide, 2 * number + unit));
            let line = (pci.wiring.native_ide_line).unwrap_or(CHANNELS[number].irq);
            Channel::new(pci.ide_ports(number), line, drives, ram.clone())
        };
        Self {
            channels: std::array::from_fn(channel),
            is_with_guest: false,
        }
    }

    /// Comes before each access. A boot loader uses the BIOS until the guest's first.
    fn pass_to_guest(&mut self, cx: &Context) {
        if !self.is_with_guest && !cx.firmware_is_driving() {
            self.is_with_guest = true;
            (self.channels.iter_mut()).for_each(|channel| channel.leave_as_firmware_would(cx));
        }
    }

    /// The register of a command or control block.
    pub(crate) fn register_at(&self, port: u16) -> Option<Register> {
        let mut channels = self.channels.iter().enumerate();
        channels.find_map(|(number, channel)| Register::at(port, number, channel.ports?))
    }

    /// Nothing answers at this port. It may be where a channel would be in compatibility mode.
    pub(crate) fn note_miss(&mut self, port: u16, is_write: bool, data: &[u8], cx: &mut Context) {
        for (number, channel) in self.channels.iter_mut().enumerate() {
            if let Some(register) = Register::at(port, number, CHANNELS[number])
                && channel.ports != Some(CHANNELS[number])
            {
                channel.is_missed = true;
                cx.log_access(register.named(is_write), is_write, data);
            }
        }
    }

    pub(crate) fn command_ports(&self) -> [Option<u16>; 2] {
        (self.channels.each_ref()).map(|channel| channel.ports.map(|ports| ports.command))
    }

    /// Except at the Data register, a wide access is one byte at each of several ports.
    pub(crate) fn read(
        &mut self,
        register: Register,
        width: usize,
        data: &mut [u8],
        cx: &mut Context,
    ) {
        self.pass_to_guest(cx);
        let channel = &mut self.channels[register.channel];
        channel.is_missed = false;
        if register.is_data() {
            channel.read_data(width, data, cx);
            return cx.log_access(register.named(false), false, data);
        }
        for access in data.chunks_mut(width) {
            for (byte, offset) in access.iter_mut().zip(register.offset..) {
                *byte = match (register.block, offset) {
                    (Block::Command, ..=STATUS_COMMAND) => channel.read_register(offset, cx),
                    (Block::Control, 0) => channel.read_alternate_status(cx),
                    (Block::BusMaster, _) => channel.read_bus_master(offset, cx),
                    _ => 0xFF,
                };
            }
            cx.log_access(register.named(false), false, access);
        }
    }

    pub(crate) fn write(
        &mut self,
        register: Register,
        width: usize,
        data: &[u8],
        cx: &mut Context,
    ) {
        self.pass_to_guest(cx);
        let channel = &mut self.channels[register.channel];
        channel.is_missed = false;
        if register.is_data() {
            cx.log_access(register.named(true), true, data);
            return channel.write_data(width, data, cx);
        }
        for access in data.chunks(width) {
            cx.log_access(register.named(true), true, access);
            for (&byte, offset) in access.iter().zip(register.offset..) {
                match (register.block, offset) {
                    (Block::Command, ..=STATUS_COMMAND) => channel.write_register(offset, byte, cx),
                    (Block::Control, 0) => channel.write_control(byte, cx),
                    (Block::BusMaster, _) => channel.write_bus_master(offset, byte, cx),
                    _ => {}
                }
            }
        }
    }

    /// Acts on a change of its configuration.
    pub(crate) fn follow_pci(&mut self, pci: &Pci, cx: &mut Context) {
        // The ISA lines of compatibility mode are not INTx.
        let may_interrupt = pci.wiring.native_ide_line.is_none() || pci.ide.uses_intx();
        for (number, channel) in self.channels.iter_mut().enumerate() {
            channel.ports = pci.ide_ports(number);
            channel.configure(pci.ide.is_bus_master(), may_interrupt, cx);
        }
    }

    /// The guest has let 400 ns pass. If it does so by reading a register, that is `read`: a
    /// channel's own status is sampled before the time is over.
    pub(crate) fn note_pause(&mut self, read: Option<Register>, cx: &mut Context) {
        let spared = read.filter(|it| it.is_status()).map(|it| it.channel);
        for (number, channel) in self.channels.iter_mut().enumerate() {
            if spared != Some(number) {
                channel.note_pause(cx);
            }
        }
    }

    pub(crate) fn stale_status_ports(&self) -> Option<[u16; 2]> {
        let ports = self
            .channels
            .iter()
            .find(|it| it.has_stale_status())?
            .ports?;
        Some([ports.command.wrapping_add(STATUS_COMMAND), ports.control])
    }

    pub(crate) fn awaits_data(&self) -> bool {
        self.channels.iter().any(Channel::awaits_data)
    }

    pub(crate) fn block_lacks(&self) -> usize {
        self.channels.iter().map(Channel::block_lacks).sum()
    }

    pub(crate) fn advance(&mut self, cx: &mut Context) {
        for channel in &mut self.channels {
            channel.advance(cx);
        }
    }

    pub(crate) fn drives(&self) -> impl Iterator<Item = &Drive> {
        self.channels.iter().flat_map(Channel::drives)
    }

    pub(crate) fn counted_polls(&self) -> u32 {
        self.channels.iter().map(Channel::counted_polls).sum()
    }

    pub(crate) fn drives_mut(&mut self) -> impl Iterator<Item = &mut Drive> {
        self.channels.iter_mut().flat_map(Channel::drives_mut)
    }

    pub(crate) fn set_ram(&mut self, ram: &Ram) {
        (self.channels.iter_mut()).for_each(|channel| channel.set_ram(ram));
    }

    pub(crate) fn awaits_halt(&self) -> bool {
        self.channels.iter().any(Channel::awaits_halt)
    }

    pub(crate) fn note_halt(&mut self, cx: &mut Context) {
        for channel in &mut self.channels {
            channel.note_halt(cx);
        }
    }

    pub(crate) fn into_drives(self) -> impl Iterator<Item = Drive> {
        self.channels.into_iter().flat_map(Channel::into_drives)
    }
}
