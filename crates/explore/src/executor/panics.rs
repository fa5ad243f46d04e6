//! The texts that announce a panic. They are the only words that Headcrash looks for by itself.

const PANICS: [&str; 3] = ["panic", "PANIC", "Panic"];
/// What follows the word in a message, and not in an option such as Linux's `panic=-1`.
const AFTER_PANIC: [&str; 6] = [":", " -", "!", "(", " at ", "ked"];

/// The texts that announce a panic, less those that the `usual` output has anyway.
pub(super) fn panic_texts(usual: &str) -> Vec<String> {
    let mut texts = Vec::new();
    for word in PANICS {
        match usual.contains(word) {
            true => texts.extend(AFTER_PANIC.map(|after| format!("{word}{after}"))),
            false => texts.push(word.into()),
        }
    }
    texts.retain(|text| !usual.contains(text));
    texts
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_word_that_the_clean_run_shows_is_no_panic() {
        let texts = panic_texts("console=ttyS0 panic=-1\n");
        let shows = |line: &str| texts.iter().any(|text| line.contains(text));
        assert!(
            shows("Kernel panic - not syncing") && shows("PANIC at ide.c") && shows("panicked at")
        );
        assert!(!shows("console=ttyS0 panic=-1"));
    }
}
