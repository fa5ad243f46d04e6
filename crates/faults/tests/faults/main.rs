//! Rules, plans and decisions, through the crate's public interface.

mod decisions;
mod plans;
mod rules;

use headcrash_faults::Rule;

fn rules(specs: &[&str]) -> Vec<Rule> {
    specs.iter().map(|spec| spec.parse().unwrap()).collect()
}

#[track_caller]
fn assert_mentions(message: &str, words: &[&str]) {
    for word in words {
        assert!(message.contains(word), "no {word:?} in {message:?}");
    }
}
