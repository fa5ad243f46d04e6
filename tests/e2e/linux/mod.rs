//! Debian's stock kernel on the devices. Each test boots it once, and checks many things.

mod cpus;
mod faults;
mod healthy;
mod quirks;

use std::collections::BTreeMap;

/// Starts every guest script. `step NAME` opens a section of the console.
const PRELUDE: &str = r#"
step() { printf '\n== %s\n' "$1"; }
sum() { md5sum | cut -c1-32; }
"#;

/// The console, by step.
struct Steps(BTreeMap<String, String>);

impl Steps {
    fn of(console: &str) -> Steps {
        let console = console.replace('\r', "");
        let sections = console
            .split("\n== ")
            .filter_map(|section| section.split_once('\n'));
        Steps(
            sections
                .map(|(name, text)| (name.into(), text.into()))
                .collect(),
        )
    }

    #[track_caller]
    fn text(&self, step: &str) -> &str {
        self.0.get(step).unwrap_or_else(|| panic!("no step {step}"))
    }

    /// Any run of blanks in the output matches one space.
    #[track_caller]
    fn shows(&self, step: &str, phrases: &[&str]) {
        let text = self.text(step);
        let squeezed = text.split_whitespace().collect::<Vec<_>>().join(" ");
        for phrase in phrases {
            assert!(
                squeezed.contains(phrase),
                "no {phrase:?} in {step}:\n{text}"
            );
        }
    }

    #[track_caller]
    fn lacks(&self, step: &str, phrases: &[&str]) {
        let text = self.text(step);
        for phrase in phrases {
            assert!(!text.contains(phrase), "{phrase:?} in {step}:\n{text}");
        }
    }
}

/// What libata says of a drive or controller that breaks the protocol.
const WRONG_MODEL: [&str; 6] = [
    "failed to read log page",
    "inactive tag",
    "illegal qc_active",
    "HSM violation",
    "nobody cared",
    "WARNING",
];
