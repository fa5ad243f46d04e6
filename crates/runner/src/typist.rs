//! Going through a run's steps: when each input is typed, and what was left undone.

use std::collections::BTreeMap;

use headcrash_vmm::Source;

use crate::search::{Sequence, Watch};
use crate::{Run, Step};

/// How much of the end of a line is kept, to know an echo by.
const LINE_BYTES: usize = 256;

#[derive(Clone)]
pub(crate) struct Typist {
    steps: Vec<Step>,
    /// How many are done.
    done: usize,
    /// One for each distinct text, and how often it had shown when the last step was done.
    waits: Vec<(Watch, u64)>,
    /// The prompt, and how often it had shown when the guest had read the last input.
    prompt: Option<(Watch, u64)>,
    /// The end of each source's present line, without blanks.
    lines: BTreeMap<Source, (Sequence, Vec<u8>)>,
    /// Ends of a line that hold the prompt only because they echo the last input.
    echoes: Vec<Vec<u8>>,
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
            prompt: run.prompt.as_deref().map(|text| (Watch::new(text), 0)),
            lines: BTreeMap::new(),
            echoes: Vec::new(),
        }
    }

    pub(crate) fn feed(&mut self, source: Source, byte: u8) {
        for (watch, _) in &mut self.waits {
            watch.feed(source, byte);
        }
        let Some((prompt, _)) = &mut self.prompt else {
            return;
        };
        let (sequence, line) = self.lines.entry(source).or_default();
        match (sequence.is_text(byte), byte) {
            (true, b'\n') => line.clear(),
            (false, _) | (_, b' ') => {}
            _ => {
                line.drain(..line.len().saturating_sub(LINE_BYTES));
                line.push(byte);
            }
        }
        if prompt.feed(source, byte) {
            self.discount_echo(source);
        }
    }

    pub(crate) fn feed_blanks(&mut self) {
        for (watch, _) in &mut self.waits {
            watch.feed_blanks();
        }
        if self
            .prompt
            .as_mut()
            .is_some_and(|(prompt, _)| prompt.feed_blanks())
        {
            self.discount_echo(Source::Screen);
        }
    }

    /// With the prompt `> `, the echo of `ls > file` is no prompt.
    fn discount_echo(&mut self, source: Source) {
        if let (Some((prompt, _)), Some((_, line))) = (&mut self.prompt, self.lines.get(&source))
            && self.echoes.iter().any(|echo| line.ends_with(echo))
        {
            prompt.discount(source);
        }
    }

    /// Takes the steps that are due, and returns what they type.
    pub(crate) fn advance(&mut self, is_input_read: bool) -> Vec<u8> {
        if let Some((prompt, seen)) = self.prompt.as_mut().filter(|_| !is_input_read) {
            // A prompt that comes before the guest has read a line is no answer to that line.
            *seen = prompt.count();
        }
        let mut typed = Vec::new();
        while let Some(step) = self.steps.get(self.done) {
            match step {
                Step::Wait(text) if self.has_new(text) => {}
                Step::Input(input) if self.has_new_prompt() != Some(false) => {
                    typed.extend(input);
                    if let Some((prompt, seen)) = &mut self.prompt {
                        *seen = prompt.count();
                        self.echoes = echoes(input, &prompt.text);
                    }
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
        self.prompt
            .as_ref()
            .map(|(prompt, seen)| prompt.count() > *seen)
    }

    pub(crate) fn is_done(&self) -> bool {
        self.done == self.steps.len()
    }

    pub(crate) fn prompt_has_returned(&self) -> bool {
        self.is_done() && self.has_new_prompt() == Some(true)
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

/// For each place where `input` holds the prompt, how a line ends once that much is echoed.
fn echoes(input: &[u8], prompt: &str) -> Vec<Vec<u8>> {
    let squeeze = |bytes: &[u8]| Vec::from_iter(bytes.iter().copied().filter(|&byte| byte != b' '));
    let (input, prompt) = (squeeze(input), squeeze(prompt.as_bytes()));
    let ends = (1..=input.len()).filter(|&end| input[..end].ends_with(&prompt));
    let echo = |end: usize| match end == prompt.len() {
        // This much alone looks just like a prompt, but for the real one before it.
        true => prompt.repeat(2),
        false => input[end.saturating_sub(LINE_BYTES)..end].to_vec(),
    };
    ends.map(echo).collect()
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

    /// What is typed while the guest prints `output`.
    fn answer(typist: &mut Typist, output: &str, is_input_read: bool) -> String {
        let mut typed = Vec::new();
        for byte in output.bytes() {
            typist.feed(Source::Serial(0), byte);
            typed.extend(typist.advance(is_input_read));
        }
        String::from_utf8(typed).unwrap()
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
        assert!(typist.prompt_has_returned() && typist.undone(15).is_none());
    }

    #[test]
    fn a_wait_needs_its_text_anew() {
        let mut typist = typist(None, &["a", "wait ok", "b", "c", "wait ok", "d"]);
        assert_eq!(typist.advance(true), b"a\r");
        assert_eq!(answer(&mut typist, "ok", true), "b\rc\r");
        assert_eq!(typist.undone(6), Some(Undone::NeverShown("ok".into())));
        assert_eq!(answer(&mut typist, "ok", true), "d\r");
    }
}
