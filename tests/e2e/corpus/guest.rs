//! A case on one bus and with one ending, and the commands that run it.

use headcrash_devices::Quirk;

use super::cases::{CORRECT, Case, FLAWS, SPIN_UP};
use crate::support::{Cmd, Sandbox};

pub(super) const BUSES: [&str; 2] = ["ide", "ahci"];
/// The last makes a crash of any driver, so only flaws are crossed with it.
pub(super) const ENDINGS: [&str; 5] = ["exit", "expect-off", "expect-halt", "prompt", "panic"];
const SOUND_ENDINGS: usize = ENDINGS.len() - 1;

pub(super) struct Guest {
    pub(super) is_flawed: bool,
    pub(super) bus: &'static str,
    pub(super) ending: &'static str,
    /// The trials that it is about.
    pub(super) trials: &'static str,
    /// Its command line.
    pub(super) name: String,
}

impl Guest {
    /// The options of a run that passes.
    pub(super) fn options(&self) -> Vec<String> {
        let disk = format!("corpus.img,bus={},snapshot", self.bus);
        let machine = ["--kernel", "corpus.elf", "--memory", "16M", "--disk", &disk];
        let ending: &[&str] = match self.ending {
            "expect-off" | "expect-halt" => &["--expect", "END 0"],
            "prompt" => &["--prompt", "$ ", "--input", "go"],
            _ => &[],
        };
        // A guest that spins for good would otherwise cost 40 s a trial.
        let rest = ["--append", &self.name, "--timeout", "2s"];
        let words = machine.iter().chain(ending).chain(&rest);
        words.map(|word| word.to_string()).collect()
    }

    pub(super) fn command(&self, sandbox: &Sandbox, words: &str) -> Cmd {
        sandbox.headcrash(words).args(self.options())
    }

    /// The quirks that it is about.
    pub(super) fn quirks(&self) -> Vec<&'static str> {
        let names = Quirk::ALL.iter().map(|quirk| quirk.name());
        names.filter(|name| self.is_about(name)).collect()
    }

    fn is_about(&self, trial: &str) -> bool {
        self.trials.split([' ', '+']).any(|it| it == trial)
    }

    /// For `--allow`: what takes seconds, unless the case is about it. A case about no quirk also
    /// leaves out every quirk. One about a quirk keeps the others, so that it is tried in mixes.
    pub(super) fn waivers(&self) -> String {
        let is_left_out = |quirk: &&Quirk| {
            self.quirks().is_empty() || !quirk.stall().is_zero() && !self.is_about(quirk.name())
        };
        let quirks = Quirk::ALL.iter().filter(is_left_out).map(|it| it.name());
        let spin_up = (!self.is_about(SPIN_UP)).then_some("spin-up");
        Vec::from_iter(quirks.chain(spin_up)).join(",")
    }
}

/// Each case on each bus, with one ending in rotation. `HEADCRASH_CORPUS` crosses them with every
/// ending, and is `all` or text from the command lines to pick.
pub(super) fn chosen() -> Vec<Guest> {
    let choice = std::env::var("HEADCRASH_CORPUS").ok();
    let choice = choice.filter(|choice| !choice.is_empty());
    let mut guests = Vec::new();
    for (cases, is_flawed) in [(FLAWS, true), (CORRECT, false)] {
        for (index, case) in cases.iter().enumerate() {
            let turn = choice.is_none().then_some(index);
            guests.extend(guests_of(case, is_flawed, turn));
        }
    }
    if let Some(text) = choice.filter(|choice| choice != "all") {
        guests.retain(|guest| guest.name.contains(&text));
        assert!(!guests.is_empty(), "no case has {text:?} in its name");
    }
    guests
}

fn guests_of(&(words, trials): &Case, is_flawed: bool, turn: Option<usize>) -> Vec<Guest> {
    let named = |choices: &[&str]| words.split(' ').find(|word| choices.contains(word));
    let is_variation = |word: &&str| !BUSES.contains(word) && !ENDINGS.contains(word);
    let variations = Vec::from_iter(words.split(' ').filter(is_variation)).join(" ");
    let mut guests = Vec::new();
    for (index, bus) in BUSES.into_iter().enumerate() {
        if named(&BUSES).is_some_and(|only| only != bus) {
            continue;
        }
        // The rotation leaves out the panic, which would fail a flaw for another reason.
        let endings = match (named(&ENDINGS), turn) {
            (Some(only), _) => vec![only],
            (None, Some(turn)) => vec![ENDINGS[(turn + 2 * index) % SOUND_ENDINGS]],
            (None, None) if is_flawed => ENDINGS.to_vec(),
            (None, None) => ENDINGS[..SOUND_ENDINGS].to_vec(),
        };
        guests.extend(endings.into_iter().map(|ending| Guest {
            is_flawed,
            bus,
            ending,
            trials,
            name: format!("{bus} {variations} {ending}"),
        }));
    }
    guests
}
