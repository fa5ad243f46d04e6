//! The PCI bus, both controllers and their drives, as one device.

use std::ops::Range;
use std::time::Duration;

use vm_memory::GuestMemoryMmap;

use crate::ahci::{self, Ahci};
use crate::bay::Bay;
use crate::context::Context;
use crate::dma::Ram;
use crate::drive::Drive;
use crate::ide::{self, Ide};
use crate::pci::{Hba, PCI_CONFIG_WINDOW, Pci};
use crate::{Bus, ConfigError, Ending, Host, Origin, StorageConfig, Summary};

/// A machine's PCI bus, its IDE and AHCI controllers, and their drives.
///
/// The access methods return `false` for an address that is not theirs. No access panics.
pub struct Storage {
    pub(crate) cx: Context,
    pub(crate) pci: Pci,
    pub(crate) ide: Ide,
    pub(crate) ahci: Ahci,
    pub(crate) empty_hbas: Vec<Ahci>,
    rules: usize,
    heeds_halts: bool,
}

/// What answers at a port.
#[derive(Clone, Copy)]
enum PortOwner {
    Pci,
    Ide(ide::Register),
}

impl Storage {
    /// Builds the devices. Their DMA reaches `memory` and nothing else.
    pub fn new(
        mut config: StorageConfig,
        memory: GuestMemoryMmap,
        host: Box<dyn Host>,
    ) -> Result<Self, ConfigError> {
        config.format_disks();
        config.check()?;
        let places = config.places()?;
        let (hardware, allowed) = (config.hardware(), std::mem::take(&mut config.allowed));
        let mut cx = Context::new(host, config.observer.take(), hardware, allowed);
        cx.armed = config.armed.take();
        let mut bay = Bay::new(&mut config, places, &cx);
        let (ram, pci) = (Ram(memory), Pci::new(hardware.pci));
        let slow_ide = hardware.ide.has_stale_status
            || hardware.ide.pauses_between_blocks
            || hardware.ide.pauses_before_reads;
        Ok(Self {
            heeds_halts: bay.is_recorded() || slow_ide,
            ide: Ide::new(&mut bay, &ram, &pci),
            ahci: Ahci::new(&mut bay, &ram, &hardware),
            empty_hbas: Ahci::empty_ones(&hardware),
            pci,
            rules: config.rules.len(),
            cx,
        })
    }

    pub(crate) fn drives(&self) -> impl Iterator<Item = &Drive> {
        self.ide.drives().chain(self.ahci.drives())
    }

    /// Reads a port. `data` holds one access of `width` bytes, or several for `rep ins`.
    pub fn port_read(&mut self, port: u16, width: usize, data: &mut [u8]) -> bool {
        let owner = self.owner(port, width, data.len());
        let powered = self.begin_access(match owner {
            Some(PortOwner::Ide(register)) => Some(register),
            _ => None,
        });
        self.cx.stale_input = 0..0;
        match owner {
            None => {
                self.ide.note_miss(port, false, &[0xFF], &mut self.cx);
                return false;
            }
            Some(_) if !powered => data.fill(0xFF),
            Some(PortOwner::Pci) => {
                for access in data.chunks_mut(width) {
                    self.pci.read(port, access);
                }
            }
            Some(PortOwner::Ide(register)) => {
                self.cx.note_access(Bus::Ide);
                self.ide.read(register, width, data, &mut self.cx);
            }
        }
        true
    }

    /// The bytes of the last [`port_read`](Self::port_read) that `bad-data,fill=stale` struck. They
    /// repeat an earlier sector. For an `ins`, the caller should leave their destination as it was.
    pub fn stale_input(&self) -> Range<usize> {
        self.cx.stale_input.clone()
    }

    /// Writes a port. `data` holds one access of `width` bytes, or several for `rep outs`.
    pub fn port_write(&mut self, port: u16, width: usize, data: &[u8]) -> bool {
        let powered = self.begin_access(None);
        match self.owner(port, width, data.len()) {
            None => {
                self.ide.note_miss(port, true, data, &mut self.cx);
                return false;
            }
            Some(_) if !powered => {}
            Some(PortOwner::Pci) => {
                for access in data.chunks(width) {
                    self.pci.write(port, access, &self.cx);
                }
                self.follow_pci();
            }
            Some(PortOwner::Ide(register)) => {
                self.cx.note_access(Bus::Ide);
                self.ide.write(register, width, data, &mut self.cx);
            }
        }
        true
    }

    /// Lets the controllers act on a change of their configuration.
    fn follow_pci(&mut self) {
        self.ide.follow_pci(&self.pci, &mut self.cx);
        self.advance_hbas();
    }

    fn advance_hbas(&mut self) {
        for hba in std::iter::once(&mut self.ahci).chain(&mut self.empty_hbas) {
            hba.advance(&mut self.pci, &mut self.cx);
        }
    }

    /// An AHCI controller that an access reaches, with what it needs for that.
    fn reach(&mut self, hba: Hba) -> (&mut Ahci, &mut Pci, &mut Context) {
        self.cx.note_access(Bus::Ahci);
        let hba = match hba {
            Hba::Main => &mut self.ahci,
            Hba::Empty(index) => &mut self.empty_hbas[index],
        };
        (hba, &mut self.pci, &mut self.cx)
    }

    fn owner(&self, port: u16, width: usize, len: usize) -> Option<PortOwner> {
        if !matches!(width, 1 | 2 | 4) || !len.is_multiple_of(width) {
            return None;
        }
        if Pci::claims(port, width) {
            return Some(PortOwner::Pci);
        }
        let bus_master = || self.pci.bus_master_offset(port);
        (self.ide.register_at(port))
            .or_else(|| bus_master().map(ide::Register::of_bus_master))
            .map(PortOwner::Ide)
    }

    /// Reads memory-mapped registers.
    pub fn mmio_read(&mut self, address: u64, data: &mut [u8]) -> bool {
        let powered = self.begin_access(None);
        match self.pci.hba_at(address) {
            None if !PCI_CONFIG_WINDOW.contains(&address) => return false,
            _ if !powered => data.fill(0xFF),
            None => self.pci.read_window(address, data),
            Some((hba, offset)) => {
                let (hba, pci, cx) = self.reach(hba);
                hba.read(offset, data, pci, cx);
            }
        }
        true
    }

    /// Writes memory-mapped registers.
    pub fn mmio_write(&mut self, address: u64, data: &[u8]) -> bool {
        let powered = self.begin_access(None);
        match self.pci.hba_at(address) {
            None if !PCI_CONFIG_WINDOW.contains(&address) => return false,
            _ if !powered => {}
            None => {
                self.pci.write_window(address, data, &self.cx);
                self.follow_pci();
            }
            Some((hba, offset)) => {
                let (hba, pci, cx) = self.reach(hba);
                hba.write(offset, data, pci, cx);
            }
        }
        true
    }

    /// The name of the disk register at a port.
    pub fn port_name(&self, port: u16) -> Option<String> {
        match self.owner(port, 1, 1)? {
            PortOwner::Pci => None,
            PortOwner::Ide(register) => Some(register.name()),
        }
    }

    /// The name of the disk register at an address.
    pub fn mmio_name(&self, address: u64) -> Option<String> {
        ahci::register_name(self.ahci_offset(address)?)
    }

    /// Whether a write to this port issues a command.
    #[doc(hidden)]
    pub fn port_issues_command(&self, port: u16) -> bool {
        self.ide
            .register_at(port)
            .is_some_and(ide::Register::is_command)
    }

    /// Whether a write to this address issues commands.
    #[doc(hidden)]
    pub fn mmio_issues_command(&self, address: u64) -> bool {
        self.ahci_offset(address)
            .is_some_and(ahci::is_command_issue)
    }

    /// Says which call stack issues the commands that follow, as a hash.
    #[doc(hidden)]
    pub fn set_caller(&mut self, caller: u64) {
        self.cx.caller = caller;
    }

    fn ahci_offset(&self, address: u64) -> Option<u64> {
        self.pci.hba_at(address).map(|(_, offset)| offset)
    }

    /// Catches up with the clock, and says whether there is power. `ide_read` is the IDE register
    /// that the access reads, if any.
    fn begin_access(&mut self, ide_read: Option<ide::Register>) -> bool {
        self.cx.announce_findings(None);
        self.cx.accesses.forget_latest();
        if self.deadline().is_some_and(|time| time <= self.cx.now()) {
            self.poll();
        }
        if !self.power_is_cut() {
            // An access takes about a microsecond, so drivers use one as a pause.
            self.ide.note_pause(ide_read, &mut self.cx);
        }
        !self.power_is_cut()
    }

    /// When [`poll`](Self::poll) is next due, on the host's clock. Any call may change it.
    pub fn deadline(&self) -> Option<Duration> {
        self.cx.deadline
    }

    /// Carries on with whatever waited for the clock or for image I/O.
    pub fn poll(&mut self) {
        self.cx.deadline = None;
        if !self.power_is_cut() {
            self.ide.advance(&mut self.cx);
            self.advance_hbas();
        }
        self.cx.announce_findings(None);
    }

    /// Whether [`note_halt`](Self::note_halt) would change anything.
    pub fn awaits_halt(&self) -> bool {
        self.heeds_halts
            && !self.power_is_cut()
            && (self.ide.awaits_halt() || self.ahci.drives().any(Drive::is_holding))
    }

    /// The guest has halted. A recorded write stays in flight until the guest waits for it, and
    /// this says that it does. Without this call, it ends when the guest polls, or within 80 ms.
    pub fn note_halt(&mut self) {
        if self.awaits_halt() {
            self.ide.note_halt(&mut self.cx);
            self.ahci.note_halt(&mut self.cx);
            self.poll();
        }
    }

    /// The Status and Alternate Status ports of a channel that shows the status from before its
    /// command, under [`Quirk::StaleStatus`](crate::Quirk::StaleStatus).
    pub fn stale_status_ports(&self) -> Option<[u16; 2]> {
        self.ide.stale_status_ports()
    }

    /// The guest lets 400 ns pass before its next access, in a way that the host's clock cannot show.
    pub fn note_pause(&mut self) {
        if !self.power_is_cut() {
            self.ide.note_pause(None, &mut self.cx);
        }
    }

    /// Whether a fault has cut the power. The devices are then frozen, and the run should end.
    pub fn power_is_cut(&self) -> bool {
        self.cx.power_cut.is_some()
    }

    /// Whether the last access was a new mistake, or met an error, which
    /// [`set_origin`](Self::set_origin) can place. Without that call, a finding is announced
    /// with the next access.
    pub fn wants_location(&self) -> bool {
        self.cx.wants_location()
    }

    /// Says where in the guest the last access came from.
    pub fn set_origin(&mut self, origin: Origin) {
        self.cx.announce_findings(Some(origin));
    }

    /// Whether [`set_access_origin`](Self::set_access_origin) would add to what a
    /// [snapshot](Self::snapshot) says of the last access.
    pub fn wants_access_origin(&self) -> bool {
        (self.cx.accesses).wants_origin(self.cx.findings.places_issues())
    }

    /// Says where in the guest the last access came from, for the list of accesses.
    pub fn set_access_origin(&mut self, origin: Origin) {
        self.cx.accesses.set_origin(origin);
    }

    /// Closes the disks: after a power cut with what it kept, and otherwise with every write.
    pub fn finish(mut self, ending: &Ending) -> Summary {
        // A command may be waiting in the controller for one that is held.
        while self.awaits_halt() {
            self.note_halt();
        }
        let by_guest = matches!(ending, Ending::Exit(_) | Ending::PowerOff | Ending::Reboot);
        let mut cx = self.cx;
        cx.trace_accesses(true);
        if by_guest || *ending == Ending::Timeout {
            self.ahci.report_suspects(&mut cx);
        }
        let mut drives: Vec<Drive> = self.ide.into_drives().collect();
        drives.extend(self.ahci.into_drives());
        drives.sort_by_key(Drive::number);

        let mut firings = vec![0; self.rules];
        for drive in &drives {
            for (total, count) in firings.iter_mut().zip(drive.firings()) {
                *total += count;
            }
        }
        let shut_down = |drive: Drive| drive.shut_down(by_guest, &mut cx);
        Summary {
            disks: drives.into_iter().map(shut_down).collect(),
            firings,
            rules_in_firmware: std::mem::take(&mut cx.rules_in_firmware),
            buses_used: std::mem::take(&mut cx.buses_used),
            findings: cx.into_findings(),
        }
    }
}
