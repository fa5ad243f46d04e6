//! What every part of the devices shares: the clock, events, findings, the hardware and the power.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use headcrash_disk::Keep;

use crate::access::{AccessLog, Target};
use crate::finding::Findings;
use crate::register::Register;
use crate::{Bus, CommandRecord, Event, Finding, Hardware, Host, Mistake, Observer, Origin};

const REMEMBERED_COMMANDS: usize = 40;

/// A power cut that has happened.
#[derive(Clone, Copy)]
pub(crate) struct PowerCut {
    pub(crate) keep: Keep,
    pub(crate) torn: bool,
    pub(crate) seed: u64,
}

pub(crate) struct Context {
    pub(crate) host: Box<dyn Host>,
    pub(crate) power_cut: Option<PowerCut>,
    /// The earliest time that something waits for. Polling clears it, and each waiter asks anew.
    pub(crate) deadline: Option<Duration>,
    pub(crate) armed: Option<Arc<AtomicBool>>,
    /// As whoever makes the present access meets it.
    pub(crate) hardware: Hardware,
    guest_hardware: Hardware,
    firmware_is_driving: bool,
    /// The controllers whose registers the guest itself has accessed.
    pub(crate) buses_used: BTreeSet<Bus>,
    /// When the drives of each bus are ready after its first reset, if that is slow.
    ready_times: BTreeMap<Bus, Duration>,
    /// The call stack that issued the last command, as a hash.
    pub(crate) caller: u64,
    /// For each interrupt line, how many devices hold it high.
    line_holders: [u8; 16],
    /// The rules that have struck a command of the firmware's.
    pub(crate) rules_in_firmware: BTreeSet<usize>,
    /// The last to end.
    pub(crate) recent_commands: VecDeque<CommandRecord>,
    pub(crate) accesses: AccessLog,
    /// The bytes of the last port read that a fault has left stale.
    pub(crate) stale_input: Range<usize>,
    observer: Option<Box<dyn Observer>>,
    wants_commands: bool,
    wants_accesses: bool,
    pub(crate) findings: Findings,
}

/// What a context has come to hold since it was made.
#[derive(Clone)]
pub(crate) struct SavedContext {
    firmware_is_driving: bool,
    buses_used: BTreeSet<Bus>,
    ready_times: BTreeMap<Bus, Duration>,
    line_holders: [u8; 16],
    rules_in_firmware: BTreeSet<usize>,
    recent_commands: VecDeque<CommandRecord>,
    accesses: AccessLog,
    findings: Findings,
}

pub(crate) fn nanoseconds(time: Duration) -> u64 {
    time.as_nanos().try_into().unwrap_or(u64::MAX)
}

impl Context {
    pub(crate) fn new(
        host: Box<dyn Host>,
        observer: Option<Box<dyn Observer>>,
        hardware: Hardware,
        allowed: Vec<Mistake>,
    ) -> Self {
        Self {
            host,
            power_cut: None,
            deadline: None,
            armed: None,
            hardware,
            guest_hardware: hardware,
            firmware_is_driving: false,
            buses_used: BTreeSet::new(),
            ready_times: BTreeMap::new(),
            caller: 0,
            line_holders: [0; 16],
            rules_in_firmware: BTreeSet::new(),
            recent_commands: VecDeque::new(),
            accesses: AccessLog::default(),
            stale_input: 0..0,
            wants_commands: observer.as_ref().is_some_and(|it| it.wants_commands()),
            wants_accesses: observer.as_ref().is_some_and(|it| it.wants_accesses()),
            observer,
            findings: Findings::new(allowed),
        }
    }

    /// The power must be on. The deadline is left out, since a poll finds it again.
    pub(crate) fn save(&self) -> SavedContext {
        SavedContext {
            firmware_is_driving: self.firmware_is_driving,
            buses_used: self.buses_used.clone(),
            ready_times: self.ready_times.clone(),
            line_holders: self.line_holders,
            rules_in_firmware: self.rules_in_firmware.clone(),
            recent_commands: self.recent_commands.clone(),
            accesses: self.accesses.without_origins(),
            findings: self.findings.clone(),
        }
    }

    pub(crate) fn restore(&mut self, saved: SavedContext) {
        self.set_firmware_driving(saved.firmware_is_driving);
        self.buses_used = saved.buses_used;
        self.ready_times = saved.ready_times;
        self.line_holders = saved.line_holders;
        self.rules_in_firmware = saved.rules_in_firmware;
        (self.recent_commands, self.accesses) = (saved.recent_commands, saved.accesses);
        self.findings = saved.findings;
    }

    pub(crate) fn now(&self) -> Duration {
        self.host.now()
    }

    /// Whether `time` has come. If not, the devices are polled when it does.
    pub(crate) fn reached(&mut self, time: Duration) -> bool {
        let reached = self.now() >= time;
        if !reached {
            self.deadline = Some(self.deadline.map_or(time, |other| other.min(time)));
        }
        reached
    }

    /// Whether the present access is the firmware's, and not the guest's.
    pub(crate) fn firmware_is_driving(&self) -> bool {
        self.firmware_is_driving
    }

    pub(crate) fn set_firmware_driving(&mut self, is_firmware: bool) {
        self.firmware_is_driving = is_firmware;
        self.hardware = match is_firmware {
            true => self.guest_hardware.for_firmware(),
            false => self.guest_hardware,
        };
    }

    /// The present access reaches this controller's registers.
    pub(crate) fn note_access(&mut self, bus: Bus) {
        if !self.firmware_is_driving {
            self.buses_used.insert(bus);
        }
    }

    /// The earliest that a drive which is reset now can be ready. Only a bus's first reset is slow,
    /// since a guest that polls waits in real time.
    pub(crate) fn ready_after_reset(&mut self, bus: Bus) -> Duration {
        match self.hardware.drives.first_reset_time {
            Duration::ZERO => Duration::ZERO,
            time => *(self.ready_times.entry(bus)).or_insert(self.host.now() + time),
        }
    }

    /// Whether rules count commands and strike them yet.
    pub(crate) fn faults_are_armed(&self) -> bool {
        (self.armed.as_ref()).is_none_or(|armed| armed.load(Ordering::Acquire))
    }

    pub(crate) fn note_command(&mut self, command: CommandRecord) {
        if self.wants_commands {
            self.emit(|_| Event::Command(command.clone()));
        }
        if self.recent_commands.len() == REMEMBERED_COMMANDS {
            self.recent_commands.pop_front();
        }
        self.recent_commands.push_back(command);
    }

    /// Comes before a write takes effect, and after a read.
    #[inline]
    pub(crate) fn log_access(&mut self, register: (Target, Register), is_write: bool, data: &[u8]) {
        // A command's parameters would crowd out the rest, and its record has them.
        let is_parameter =
            is_write && matches!(register.1, Register::Features | Register::Parameter(_));
        if is_parameter && !self.wants_accesses {
            return;
        }
        if self.accesses.add(register, is_write, data, self.host.now()) && self.wants_accesses {
            self.trace_accesses(false);
        }
    }

    pub(crate) fn trace_accesses(&mut self, is_final: bool) {
        if self.wants_accesses {
            for record in self.accesses.take_untraced(is_final) {
                self.emit(|_| Event::Access(record));
            }
        }
    }

    /// Sends the event that `make` builds from the present time.
    pub(crate) fn emit(&mut self, make: impl FnOnce(u64) -> Event) {
        if let Some(observer) = &mut self.observer {
            observer.event(&make(nanoseconds(self.host.now())));
        }
    }

    /// Notes a mistake. `what` completes the sentence "the driver ...".
    pub(crate) fn report(
        &mut self,
        mistake: Mistake,
        disk: Option<usize>,
        what: impl FnOnce() -> String,
    ) {
        let first = || (nanoseconds(self.host.now()), what());
        self.findings.add(mistake, disk, first);
    }

    /// The same for a mistake that an earlier access made.
    pub(crate) fn report_at(
        &mut self,
        mistake: Mistake,
        disk: Option<usize>,
        origin: Origin,
        what: impl FnOnce() -> String,
    ) {
        let first = || (nanoseconds(self.host.now()), what());
        (self.findings).add_at(origin, |findings| findings.add(mistake, disk, first));
    }

    /// A command has failed. If the driver ignores that, the finding points at its next access.
    pub(crate) fn note_error(&mut self, disk: usize) {
        self.findings.await_error_place(disk);
    }

    pub(crate) fn note_issue(&mut self, disk: Option<usize>) {
        self.findings.await_issue_place(disk);
    }

    pub(crate) fn wants_location(&self) -> bool {
        self.findings.has_news() || self.findings.awaits_place()
    }

    /// Sends new findings to the observer. They wait for this so that they can carry a location.
    pub(crate) fn announce_findings(&mut self, location: Option<Origin>) {
        for finding in self.findings.take_news(location) {
            if let Some(observer) = &mut self.observer {
                observer.event(&Event::Finding(finding.clone()));
            }
        }
    }

    pub(crate) fn into_findings(mut self) -> Vec<Finding> {
        self.announce_findings(None);
        self.findings.into_list()
    }
}

/// One device's wire to an interrupt line, which is high while any of its wires is.
#[derive(Clone)]
pub(crate) struct IrqLine {
    number: u8,
    level: bool,
}

impl IrqLine {
    pub(crate) fn new(number: u8) -> Self {
        Self {
            number,
            level: false,
        }
    }

    pub(crate) fn number(&self) -> u8 {
        self.number
    }

    pub(crate) fn is_high(&self) -> bool {
        self.level
    }

    pub(crate) fn set(&mut self, level: bool, cx: &mut Context) {
        if std::mem::replace(&mut self.level, level) == level {
            return;
        }
        let holders = &mut cx.line_holders[usize::from(self.number)];
        *holders = if level { *holders + 1 } else { *holders - 1 };
        if *holders == u8::from(level) {
            cx.host.set_irq(self.number, level);
        }
    }
}
