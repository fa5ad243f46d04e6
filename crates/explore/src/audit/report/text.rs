//! A report as a person reads it.

use std::fmt;

use headcrash_text::{counted, printable_lines};

use super::{Area, CleanRun, Problem, Rate, Report};
use crate::conclusion::write_undecided;

/// Room for the labels of a problem's parts.
const INDENT: &str = "             ";
/// Wrong data can make a line of any length.
const QUOTED_CHARACTERS: usize = 100;

impl Problem {
    /// A remark for a problem that is not known to repeat.
    pub fn doubt(&self) -> Option<&'static str> {
        match self.repeats {
            Some(true) if self.rate.is_some() => Some("a race"),
            Some(true) => None,
            Some(false) => Some("did not repeat"),
            None => Some("not run a second time"),
        }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.name, self.title)?;
        self.doubt()
            .iter()
            .try_for_each(|doubt| write!(f, " ({doubt})"))?;
        if !self.causes.is_empty() {
            write!(f, "\n   Cause:    {}", self.causes.join(" + "))?;
            if self.trials > 1 {
                write!(f, " (one of {} trials)", self.trials)?;
            }
        }
        if !self.also.is_empty() {
            write!(
                f,
                "\n   Also:     {}",
                self.also.join(&format!("\n{INDENT}"))
            )?;
        }
        (self.rate.iter()).try_for_each(|rate| write!(f, "\n   Rate:     {rate}"))?;
        let account = printable_lines(&self.guest.join("\n")).replace('\n', &format!("\n{INDENT}"));
        writeln!(f, "\n   Guest:    {account}")?;
        for line in &self.quote {
            let start = String::from_iter(line.chars().take(QUOTED_CHARACTERS));
            writeln!(f, "{INDENT}| {}", printable_lines(&start))?;
        }
        writeln!(f, "   Hardware: {}", self.hardware)?;
        if !self.remedy.is_empty() {
            writeln!(f, "   Remedy:   {}", self.remedy)?;
        }
        writeln!(f, "   Repeat:   {}", self.command)?;
        (self.debug_command.iter()).try_for_each(|it| writeln!(f, "   Debug:    {it}"))?;
        writeln!(f, "   Waive:    --allow {}", self.allow.join(","))
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} of {} runs failed", self.failed, self.runs)
    }
}

impl fmt::Display for CleanRun {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} in {} ms",
            counted(self.commands, "command"),
            self.elapsed_ms
        )?;
        match self.firmware_commands {
            0 => Ok(()),
            commands => write!(f, ", besides the firmware's {commands}"),
        }
    }
}

impl fmt::Display for Area {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} of {}", self.tried, self.planned)?;
        if self.spared > 0 {
            write!(
                f,
                ", and {} left out once their problem was found",
                self.spared
            )?;
        }
        if self.is_sample {
            write!(f, ", a sample")?;
        }
        if !self.not_reached.is_empty() {
            write!(f, "; not reached: {}", self.not_reached.join(", "))?;
        }
        Ok(())
    }
}

impl Report {
    /// The report's last line.
    pub fn verdict(&self) -> String {
        let found = match self.problems.len() {
            0 => "no problem".into(),
            problems => counted(problems, "problem"),
        };
        let mut result = format!("{found} in {}", counted(self.tried(), "trial"));
        if self.coverage.iter().any(|area| area.is_sample) {
            result += ", whose crash states are a sample";
        }
        self.tally().last_line(&result, self.budget(), self.shard)
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "Clean run: {}", self.clean)?;
        (self.advice.iter()).try_for_each(|finding| writeln!(f, "  advice: {finding}"))?;
        for (number, problem) in (1..).zip(&self.problems) {
            write!(f, "\n{number}. {problem}")?;
        }
        writeln!(f)?;
        write_undecided(f, &self.undecided)?;
        (self.coverage.iter()).try_for_each(|area| writeln!(f, "  {:<18}{area}", area.name))?;
        if !self.waived.is_empty() {
            writeln!(f, "  {:<18}{}", "waived", self.waived.join(", "))?;
        }
        (self.notes.iter()).try_for_each(|note| writeln!(f, "Note: {}", printable_lines(note)))?;
        f.write_str(&self.verdict())
    }
}
