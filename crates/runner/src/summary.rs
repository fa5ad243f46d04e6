//! What a person reads on standard error when a run has ended.

use std::fmt;

use headcrash_devices::{Bus, DiskSummary};
use headcrash_faults::Op;
use headcrash_text::{counted, printable, printable_lines};

use super::report::{DiskReport, Report, RuleReport, Setup};
use crate::{Backend, Backtrace, Status};

/// A generated plan can have thousands of rules, which would bury the rest.
const RULES_SHOWN: usize = 50;

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let repeat = self.how_to_repeat();
        let mut lines = self
            .summary()
            .into_iter()
            .chain(repeat.iter().map(|line| printable(line)));
        lines.try_for_each(|line| writeln!(f, "headcrash: {line}"))
    }
}

impl Report {
    /// What happened, a line at a time. The verdict comes last, but for notes on a failure.
    pub fn summary(&self) -> Vec<String> {
        let mut lines = Vec::new();
        if !self.passed() && !self.screen.is_empty() {
            let silence = if self.serial_was_silent {
                "the serial port was silent, and "
            } else {
                ""
            };
            lines.push(format!("{silence}the screen shows:"));
            lines.extend(self.screen.lines().map(|line| format!("| {line}")));
        }
        let disks = self.setup.disks.iter().enumerate();
        lines.extend(disks.filter_map(|(number, disk)| disk.summary(number)));
        lines.extend(self.power_cuts());
        if self.ending.is_some() {
            self.summarize_rules(&mut lines);
        }
        lines.extend(self.findings.iter().map(|finding| {
            let disk = finding.disk.map(|disk| format!(" on disk {disk}"));
            let (name, times) = (finding.mistake.name(), counted(finding.count, "time"));
            format!("finding {name}{}: {times}", disk.unwrap_or_default())
        }));

        let (status, reason) = (self.verdict.status, &self.verdict.reason);
        let clock = match self.setup.backend {
            Backend::Hosted => " of simulated time",
            _ => "",
        };
        let verdict_line = lines.len();
        lines.push(match status {
            Status::CouldNotRun => format!("error: {reason}"),
            _ => format!(
                "{} after {:.1?}{clock}: {reason}",
                self.verdict.words(),
                self.elapsed
            ),
        });
        if !self.passed() {
            lines.extend(self.notes.iter().map(|note| format!("note: {note}")));
            lines.extend(self.backtraces.iter().flat_map(Backtrace::lines));
            if let Some(controller) = &self.controller {
                lines.extend(controller.lines());
                lines.extend(
                    controller
                        .cause
                        .iter()
                        .map(|it| format!("cause: {}", it.text)),
                );
            }
        }
        if let Status::Failed | Status::Crashed | Status::TimedOut = status
            && self.setup.has_only_unused_ahci_disks()
        {
            let hint = "all are on AHCI, and an IDE driver needs `,bus=ide`";
            lines.push(format!("note: no disk got a command; {hint}"));
        }
        // Only the reason for a crash has lines of its own: the CPU's registers.
        let shown = |(number, line): (usize, &String)| match status {
            Status::Crashed if number == verdict_line => printable_lines(line),
            _ => printable(line),
        };
        lines.iter().enumerate().map(shown).collect()
    }

    /// For each disk that lost power, what became of its cache.
    #[doc(hidden)]
    pub fn power_cuts(&self) -> impl Iterator<Item = String> {
        (0..).zip(&self.setup.disks).filter_map(|(number, disk)| {
            let cut = disk.activity.as_ref()?.power_cut?;
            let (kept, lost, torn) = (cut.kept, cut.lost, cut.torn);
            Some(format!(
                "disk {number} lost power; of its unflushed writes: {kept} kept, {lost} lost, {torn} torn"
            ))
        })
    }

    fn summarize_rules(&self, lines: &mut Vec<String>) {
        let rules = self.setup.rules.iter();
        let fired = Vec::from_iter(rules.filter(|rule| rule.firings != Some(0)));
        for RuleReport { rule, firings, .. } in fired.iter().take(RULES_SHOWN) {
            let times = counted(firings.unwrap_or_default(), "time");
            lines.push(format!("fault {rule} fired {times}"));
        }
        if let Some(more @ 1..) = fired.len().checked_sub(RULES_SHOWN) {
            lines.push(format!("{more} more fired; --report lists every rule"));
        }
        lines.extend(self.rules_never_fired());
    }

    /// A warning for each rule that never fired.
    pub fn rules_never_fired(&self) -> Vec<String> {
        let rules = self.setup.rules.iter();
        let (idle, mut lines) = (
            Vec::from_iter(rules.filter(|it| it.firings == Some(0))),
            Vec::new(),
        );
        let has_written = self.setup.disks.iter().any(DiskReport::was_written);
        for RuleReport { rule, .. } in idle.iter().take(RULES_SHOWN) {
            let hint = if rule.heals() && has_written {
                "; if a write healed the sector first, add heal=false"
            } else {
                ""
            };
            lines.push(format!("warning: fault {rule} never fired{hint}"));
        }
        if let Some(more @ 1..) = idle.len().checked_sub(RULES_SHOWN) {
            lines.push(format!(
                "warning: {more} more never fired; --report lists every rule"
            ));
        }
        lines
    }

    fn how_to_repeat(&self) -> Vec<String> {
        use Status::{Crashed, Failed, PowerCut, TimedOut};
        if !matches!(self.verdict.status, Failed | PowerCut | Crashed | TimedOut) {
            return Vec::new();
        }
        let disks = self.setup.disks.iter();
        let changed = disks.filter(|disk| disk.keeps_writes && disk.was_written());
        let note =
            |path| format!("note: the guest wrote to {path}; `,snapshot` keeps an image as it is");
        let notes = changed.filter_map(|disk| disk.path.as_ref()).map(note);
        notes
            .chain([format!("to repeat: {}", self.setup.command)])
            .collect()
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

    fn summary(&self, number: usize) -> Option<String> {
        let activity = self.activity.as_ref()?;
        let name = self.path.as_deref().unwrap_or("scratch");
        let counts = counts(activity, self.sector_size.into());
        Some(format!(
            "disk {number} ({}, {name}): {counts}",
            activity.place
        ))
    }
}

fn counts(activity: &DiskSummary, sector_size: u64) -> String {
    let commands = |op| activity.commands.get(&op).copied().unwrap_or_default();
    let transfers = |op: Op, sectors: u64| {
        let commands = counted(commands(op), op.name());
        match sectors.saturating_mul(sector_size) {
            0 => commands,
            bytes => format!("{commands} ({})", rounded(bytes)),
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

/// Such as `512 B` or `1.50 MiB`.
fn rounded(bytes: u64) -> String {
    const UNITS: [&str; 7] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
    let power = bytes.max(1).ilog(1024);
    let amount = bytes as f64 / 1024u64.pow(power) as f64;
    let decimals = if power == 0 { 0 } else { 2 };
    format!("{amount:.decimals$} {}", UNITS[power as usize])
}
