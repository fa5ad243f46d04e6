//! What a person reads on standard error when a run has ended.

use std::time::Duration;

use headcrash_devices::{Bus, DiskSummary};
use headcrash_faults::Op;
use headcrash_text::counted;
use indicatif::HumanBytes;

use super::report::{DiskReport, Report, RuleReport, Setup};
use crate::args::Backend;
use crate::status::Status;

/// A generated plan can have thousands of rules, which would bury the rest.
const RULES_SHOWN: usize = 50;

impl Report {
    /// Prints the summary, with the verdict last but for the way to repeat a failure.
    pub(crate) fn summarize(&self) {
        let (status, reason) = (self.verdict.status, &self.verdict.reason);
        if status != Status::Passed && !self.screen.is_empty() {
            say!("the serial port was silent, and the screen shows:");
            self.screen.lines().for_each(|line| say!("| {line}"));
        }
        for (number, disk) in self.setup.disks.iter().enumerate() {
            summarize_disk(number, disk);
        }
        self.power_cuts().for_each(|line| say!("{line}"));
        if self.ending.is_some() {
            self.summarize_rules();
        }
        for finding in &self.findings {
            let disk = finding.disk.map(|disk| format!(" on disk {disk}"));
            let (name, times) = (finding.mistake.name(), counted(finding.count, "time"));
            say!("finding {name}{}: {times}", disk.unwrap_or_default());
        }

        let elapsed = Duration::from_nanos(self.elapsed_ns);
        let clock = match self.backend() {
            Backend::Hosted => " of simulated time",
            _ => "",
        };
        match status {
            Status::CouldNotRun => say!("error: {reason}"),
            _ => say!("{} after {elapsed:.1?}{clock}: {reason}", status.words()),
        }
        if status != Status::Passed {
            self.notes.iter().for_each(|note| say!("note: {note}"));
        }
        if let Status::Failed | Status::Crashed | Status::TimedOut = status
            && self.setup.has_only_unused_ahci_disks()
        {
            say!(
                "note: no disk got a command; all are on AHCI, and an IDE driver needs `,bus=ide`"
            );
        }
        if let Status::Failed | Status::PowerCut | Status::Crashed | Status::TimedOut = status {
            self.say_how_to_repeat();
        }
    }

    /// For each disk that lost power, what became of its cache.
    pub(crate) fn power_cuts(&self) -> impl Iterator<Item = String> {
        (0..).zip(&self.setup.disks).filter_map(|(number, disk)| {
            let cut = disk.activity.as_ref()?.power_cut?;
            let (kept, lost, torn) = (cut.kept, cut.lost, cut.torn);
            Some(format!(
                "disk {number} lost power; of its unflushed writes: {kept} kept, {lost} lost, {torn} torn"
            ))
        })
    }

    fn summarize_rules(&self) {
        let rules = self.setup.rules.iter();
        let (idle, fired): (Vec<_>, Vec<_>) = rules.partition(|rule| rule.firings == Some(0));
        for RuleReport { rule, firings } in fired.iter().take(RULES_SHOWN) {
            let times = counted(firings.unwrap_or_default(), "time");
            say!("fault {rule} fired {times}");
        }
        if let Some(more @ 1..) = fired.len().checked_sub(RULES_SHOWN) {
            say!("{more} more fired; --report lists every rule");
        }
        let has_written = self.setup.disks.iter().any(DiskReport::was_written);
        for RuleReport { rule, .. } in idle.iter().take(RULES_SHOWN) {
            let hint = if rule.heals() && has_written {
                "; if a write healed the sector first, add heal=false"
            } else {
                ""
            };
            say!("warning: fault {rule} never fired{hint}");
        }
        if let Some(more @ 1..) = idle.len().checked_sub(RULES_SHOWN) {
            say!("warning: {more} more never fired; --report lists every rule");
        }
    }

    fn say_how_to_repeat(&self) {
        let disks = self.setup.disks.iter();
        let changed = disks.filter(|disk| disk.keeps_writes && disk.was_written());
        for path in changed.filter_map(|disk| disk.path.as_ref()) {
            say!("note: the guest wrote to {path}; `,snapshot` keeps an image as it is");
        }
        say!("to repeat: {}", self.setup.command);
    }
}

impl Setup {
    /// The likeliest first failure of a kernel that comes from QEMU, whose default bus is IDE.
    fn has_only_unused_ahci_disks(&self) -> bool {
        let is_unused =
            |activity: &DiskSummary| activity.commands.values().all(|&count| count == 0);
        let mut disks = self.disks.iter();
        !self.disks.is_empty()
            && disks
                .all(|disk| disk.bus == Bus::Ahci && disk.activity.as_ref().is_some_and(is_unused))
    }
}

impl DiskReport {
    fn was_written(&self) -> bool {
        (self.activity.as_ref()).is_some_and(|activity| activity.sectors_written > 0)
    }
}

fn summarize_disk(number: usize, disk: &DiskReport) {
    let Some(activity) = &disk.activity else {
        return;
    };
    let name = disk.path.as_deref().unwrap_or("scratch");
    let counts = counts(activity, disk.sector_size.into());
    say!("disk {number} ({}, {name}): {counts}", activity.place);
}

fn counts(activity: &DiskSummary, sector_size: u64) -> String {
    let commands = |op| activity.commands.get(&op).copied().unwrap_or_default();
    let transfers = |op: Op, sectors: u64| {
        let commands = counted(commands(op), op.name());
        match sectors.saturating_mul(sector_size) {
            0 => commands,
            bytes => format!("{commands} ({})", HumanBytes(bytes)),
        }
    };
    let mut parts = vec![
        transfers(Op::Read, activity.sectors_read),
        transfers(Op::Write, activity.sectors_written),
    ];
    let others = [
        (commands(Op::Flush), "flush"),
        (commands(Op::Trim), "trim"),
        (activity.errors, "error"),
        (activity.host_errors, "host error"),
        (activity.resets, "reset"),
    ];
    let others = others.into_iter().filter(|(count, _)| *count > 0);
    parts.extend(others.map(|(count, noun)| counted(count, noun)));
    parts.join(", ")
}
