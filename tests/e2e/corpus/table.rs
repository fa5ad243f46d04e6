//! Counts the verdicts, and shows them as a table.

use std::fmt::Write;

use super::guest::{BUSES, ENDINGS, Guest};
use crate::support::Finished;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Verdict {
    Fail,
    Undecided,
    Pass,
}

impl Verdict {
    #[track_caller]
    pub(super) fn of(finished: &Finished) -> Verdict {
        match finished.status {
            0 => Verdict::Pass,
            1 => Verdict::Fail,
            5 => Verdict::Undecided,
            _ => panic!("that status is no verdict: {finished}"),
        }
    }
}

/// How many guests got each verdict, in the order FAIL, undecided, PASS.
pub(super) fn count(verdicts: &[(&Guest, Verdict)], is_in: impl Fn(&Guest) -> bool) -> [usize; 3] {
    let mut counts = [0; 3];
    for (_, verdict) in verdicts.iter().filter(|(guest, _)| is_in(guest)) {
        counts[*verdict as usize] += 1;
    }
    counts
}

/// In Markdown, as the documentation has it.
pub(super) fn table(verdicts: &[(&Guest, Verdict)]) -> String {
    let mut table = "| Drivers | FAIL | Undecided | PASS |\n| --- | --- | --- | --- |\n".to_owned();
    for (kind, is_flawed) in [("Flawed", true), ("Correct", false)] {
        for group in ["all"].into_iter().chain(BUSES).chain(ENDINGS) {
            let [fail, undecided, pass] = count(verdicts, |guest| {
                guest.is_flawed == is_flawed && ["all", guest.bus, guest.ending].contains(&group)
            });
            if fail + undecided + pass > 0 {
                writeln!(table, "| {kind}, {group} | {fail} | {undecided} | {pass} |").unwrap();
            }
        }
    }
    table
}
