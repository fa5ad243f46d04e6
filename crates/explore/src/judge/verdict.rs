//! What the judge says of one trial.

use std::fmt;

use headcrash_devices::Finding;
use headcrash_text::counted;
use serde::Serialize;

/// What a guest did in a trial. The problems come first, from the worst down.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Outcome {
    /// The check failed, or a boot on a crash state did.
    FailedCheck,
    /// It stored data that no drive had given it.
    WrongData,
    /// It lost a write or left work undone, and printed nothing of it.
    Swallowed,
    /// It took a second flush as proof of writes that the drive had lost.
    TrustedFlush,
    /// It printed data that no drive had given it.
    WrongOutput,
    /// It crashed or panicked.
    Crashed,
    /// It did not end in time.
    Hung,
    /// It failed, or left its work undone, with drives that were sound.
    Failed,
    /// It went on after one error, and could use the drive no more.
    NoRecovery,
    /// Its driver made a mistake.
    BrokeProtocol,
    /// The evidence does not decide.
    Unclear,
    /// The fault never struck, so the trial was not made.
    NotReached,
    /// It could not do its work, and showed that.
    ReportedError,
    /// The fault cut the power, and the disks passed the check.
    PowerCut,
    /// It did its work.
    Passed,
}

impl Outcome {
    /// Whether the guest is at fault.
    pub fn is_problem(self) -> bool {
        self < Self::Unclear
    }

    /// Whether the trial proves nothing.
    pub fn is_undecided(self) -> bool {
        matches!(self, Self::Unclear | Self::NotReached)
    }

    /// What the guest does, as the end of a sentence in the present tense.
    pub(crate) fn in_present(self) -> &'static str {
        self.words().0
    }

    fn words(self) -> (&'static str, &'static str) {
        match self {
            Self::FailedCheck => ("leaves disks that fail the check", "failed --check"),
            Self::WrongData => ("stores wrong data", "stored wrong data"),
            Self::Swallowed => ("loses data or work, and says nothing", "swallowed an error"),
            Self::TrustedFlush => (
                "flushes again, and takes its lost writes for stored",
                "trusted a second flush",
            ),
            Self::WrongOutput => ("prints wrong data", "printed wrong data"),
            Self::Crashed => ("crashes", "crashed"),
            Self::Hung => ("hangs", "hung"),
            Self::Failed => ("fails", "failed with sound drives"),
            Self::NoRecovery => ("can use the drive no more", "never used the drive again"),
            Self::BrokeProtocol => ("breaks the protocol", "broke the protocol"),
            Self::Unclear => ("cannot be judged", "could not be judged"),
            Self::NotReached => ("never reaches the fault", "never reached the fault"),
            Self::ReportedError => ("reports an error", "reported an error"),
            Self::PowerCut => ("loses power", "lost power"),
            Self::Passed => ("passes", "passed"),
        }
    }
}

/// What the guest did, as the end of a sentence in the past tense.
impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.words().1)
    }
}

/// An outcome, and the evidence for it.
#[derive(Clone, Debug)]
pub(crate) struct Verdict {
    pub(crate) outcome: Outcome,
    /// Why, unless the way that the run ended says it all. For an unclear trial, it also says how
    /// the user can decide it.
    pub(crate) reason: Option<String>,
    /// Present if the outcome rests on a comparison with the clean run.
    pub(crate) difference: Option<Difference>,
    /// The findings that this trial brought about.
    pub(crate) findings: Vec<Finding>,
}

impl Verdict {
    /// The first of its findings that is a problem.
    pub(crate) fn first_mistake(&self) -> Option<&Finding> {
        self.findings.iter().find(|it| super::is_harmful(it))
    }

    pub(crate) fn because(outcome: Outcome, reason: impl Into<String>) -> Self {
        Self {
            reason: Some(reason.into()),
            ..outcome.into()
        }
    }
}

impl From<Outcome> for Verdict {
    fn from(outcome: Outcome) -> Self {
        Self {
            outcome,
            reason: None,
            difference: None,
            findings: Vec::new(),
        }
    }
}

/// How a run differs from the clean one, less what varies anyway.
#[derive(Clone, Debug, Serialize)]
pub struct Difference {
    /// What failed and was never made good, such as `the write of LBA 9 on disk 0`.
    pub unmended: Option<String>,
    /// The first lines that differ: the clean run's after `- `, and this run's after `+ `.
    pub lines: Vec<String>,
    /// The first sectors that hold other data.
    pub sectors: Vec<Sectors>,
}

/// Consecutive sectors of one disk.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Sectors {
    /// The disk's number.
    pub disk: usize,
    /// The first sector.
    pub lba: u64,
    /// How many there are.
    pub sectors: u64,
}

impl fmt::Display for Sectors {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (disk, lba, sectors) = (self.disk, self.lba, counted(self.sectors, "sector"));
        write!(f, "disk {disk} has other data at LBA {lba}, {sectors}")
    }
}
