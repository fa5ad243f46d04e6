//! Going through a run's steps: when each input is typed, and what was left undone.

use std::time::Duration;

use headcrash_vmm::{MachineStatus, Source};

use crate::echo::Echo;
use crate::prompt::Prompt;
use crate::search::{Position, Watch};
use crate::{Run, Step};

#[derive(Clone)]
pub(crate) struct Typist {
    steps: Vec<Step>,
    /// How many are done.
    done: usize,
    /// One for each distinct text, and how often it had shown when the last step was done.
    waits: Vec<(Watch, u64)>,
    prompt: Option<Prompt>,
}

/// What a guest left undone.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Undone {
    /// The text of a `--wait`.
    NeverShown(String),
    /// The input was typed, and the guest read none of it.
    NeverRead(String),
    /// The prompt did not show before this input, or else after the last.
    NoPrompt(Option<String>),
}

impl Undone {
    pub(crate) fn describe(&self, run: &Run) -> String {
        let prompt = run.prompt.as_deref().unwrap_or_default();
        match self {
            Undone::NeverShown(text) => format!("the console never showed {text:?} for --wait"),
            Undone::NeverRead(input) => format!("the guest never read the input '{input}'"),
            Undone::NoPrompt(Some(input)) => {
                format!("the prompt {prompt:?} never showed to ask for the input '{input}'")
            }
            Undone::NoPrompt(None) if run.steps.is_empty() => {
                format!("the prompt {prompt:?} never showed")
            }
            Undone::NoPrompt(None) => {
                format!("the prompt {prompt:?} never returned after the last input")
            }
        }
    }
}

impl Typist {
    pub(crate) fn new(run: &Run) -> Typist {
        let mut waits: Vec<(Watch, u64)> = Vec::new();
        for step in &run.steps {
            if let Step::Wait(text) = step
                && !waits.iter().any(|(watch, _)| watch.text == *text)
            {
                waits.push((Watch::new(text), 0));
            }
        }
        Typist {
            steps: run.steps.clone(),
            done: 0,
            waits,
            prompt: run.prompt.as_deref().map(Prompt::new),
        }
    }

    pub(crate) fn feed(&mut self, at: Position, source: Source, byte: u8, echo: Echo) {
        for (watch, _) in &mut self.waits {
            watch.feed(source, byte, echo);
        }
        if let Some(prompt) = &mut self.prompt {
            prompt.feed(at, source, byte, echo);
        }
    }

    pub(crate) fn feed_blanks(&mut self, at: Position) {
        for (watch, _) in &mut self.waits {
            watch.feed_blanks();
        }
        if let Some(prompt) = &mut self.prompt {
            prompt.feed_blanks(at);
        }
    }

    /// Decides whether the prompt has shown. Returns when to call again.
    pub(crate) fn settle(&mut self, now: Duration, machine: MachineStatus) -> Option<Duration> {
        let prompt = self.prompt.as_mut()?;
        if !machine.is_input_read {
            // A prompt that comes before the guest has read a line is no answer to that line.
            prompt.forget();
        }
        prompt.settle(now, machine.has_commands_in_flight)
    }

    /// The run has ended, so a prompt needs no more quiet after it.
    pub(crate) fn finish(&mut self) {
        self.prompt.iter_mut().for_each(Prompt::finish);
    }

    /// Takes the steps that are due, and returns what they type.
    pub(crate) fn advance(&mut self) -> Vec<u8> {
        let mut typed = Vec::new();
        while let Some(step) = self.steps.get(self.done) {
            match step {
                Step::Wait(text) if self.has_new(text) => {}
                Step::Input(input) if self.has_new_prompt() != Some(false) => {
                    typed.extend(input);
                    self.prompt.iter_mut().for_each(Prompt::forget);
                }
                _ => break,
            }
            self.waits
                .iter_mut()
                .for_each(|(watch, seen)| *seen = watch.count());
            self.done += 1;
        }
        typed
    }

    fn has_new(&self, text: &str) -> bool {
        (self.waits.iter()).any(|(watch, seen)| watch.text == text && watch.count() > *seen)
    }

    /// `None` if the run has no prompt.
    fn has_new_prompt(&self) -> Option<bool> {
        self.prompt.as_ref().map(|prompt| prompt.shown.is_some())
    }

    pub(crate) fn is_done(&self) -> bool {
        self.done == self.steps.len()
    }

    /// Where the prompt showed after the last input.
    pub(crate) fn last_prompt(&self) -> Option<Position> {
        self.prompt.as_ref()?.shown.filter(|_| self.is_done())
    }

    /// How many bytes it has typed.
    pub(crate) fn typed(&self) -> usize {
        self.steps[..self.done].iter().map(length).sum()
    }

    /// The first thing that did not happen, given how many bytes the guest has read.
    pub(crate) fn undone(&self, read: usize) -> Option<Undone> {
        let mut before = 0;
        for step in &self.steps[..self.done] {
            // A guest may act on a first key, and leave the rest.
            if length(step) > 0 && before >= read {
                return Some(Undone::NeverRead(step.to_argument().1));
            }
            before += length(step);
        }
        match self.steps.get(self.done) {
            Some(Step::Wait(text)) => Some(Undone::NeverShown(text.clone())),
            Some(input) if self.has_new_prompt() == Some(true) => {
                Some(Undone::NeverRead(input.to_argument().1))
            }
            Some(input) => Some(Undone::NoPrompt(Some(input.to_argument().1))),
            None => (self.has_new_prompt() == Some(false)).then_some(Undone::NoPrompt(None)),
        }
    }
}

fn length(step: &Step) -> usize {
    match step {
        Step::Input(bytes) => bytes.len(),
        Step::Wait(_) => 0,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn typist(prompt: Option<&str>, steps: &[&str]) -> Typist {
        let step = |text: &&str| match text.strip_prefix("wait ") {
            Some(text) => Step::Wait(text.into()),
            None => Step::input(text).unwrap(),
        };
        Typist::new(&Run {
            prompt: prompt.map(String::from),
            steps: steps.iter().map(step).collect(),
            ..Run::default()
        })
    }

    /// What is typed once the guest has printed `output`, and has been quiet for a moment.
    fn answer(typist: &mut Typist, output: &str, is_input_read: bool) -> String {
        for byte in output.bytes() {
            typist.feed(
                Position::default(),
                Source::Serial(0),
                byte,
                Echo::default(),
            );
        }
        let machine = MachineStatus {
            is_input_read,
            has_commands_in_flight: false,
            stolen: Duration::ZERO,
        };
        typist.settle(Duration::from_millis(100), machine);
        String::from_utf8(typist.advance()).unwrap()
    }

    #[test]
    fn each_input_waits_for_a_prompt_that_answers_the_last() {
        let mut typist = typist(Some("> "), &["ls > f", "> g", "end"]);
        assert_eq!(
            typist.undone(0),
            Some(Undone::NoPrompt(Some("ls > f".into())))
        );
        assert_eq!(answer(&mut typist, "boot\n> ", true), "ls > f\r");
        assert_eq!(
            answer(&mut typist, "\r> ", false),
            "",
            "the guest has read nothing"
        );
        assert_eq!(typist.undone(0), Some(Undone::NeverRead("ls > f".into())));
        assert_eq!(
            answer(&mut typist, "ls > f\n", true),
            "",
            "that is the echo"
        );
        assert_eq!(answer(&mut typist, "> ", true), "> g\r");
        assert_eq!(answer(&mut typist, "> g\n", true), "");
        assert_eq!(answer(&mut typist, "> ", true), "end\r");
        assert_eq!(typist.undone(15), Some(Undone::NoPrompt(None)));
        answer(&mut typist, "end\n> ", true);
        assert!(typist.last_prompt().is_some() && typist.undone(15).is_none());
    }

    #[test]
    fn a_wait_needs_its_text_anew() {
        let mut typist = typist(None, &["a", "wait ok", "b", "c", "wait ok", "d"]);
        assert_eq!(typist.advance(), b"a\r");
        assert_eq!(answer(&mut typist, "ok", true), "b\rc\r");
        assert_eq!(typist.undone(6), Some(Undone::NeverShown("ok".into())));
        assert_eq!(answer(&mut typist, "ok", true), "d\r");
    }
}
