//! Turns one look at the text screen after another into a stream of text.
//!
//! The guest writes the screen as plain memory, so all we know is how two looks differ. The rows
//! are first matched up, to undo any scrolling. What is left over is new.

use super::text_screen::{COLUMNS, ROWS, TextScreen};

const BACKSPACE: &str = "\x08";
/// A screen that has changed at each of this many timed looks is taken as it is.
const MAX_RESTLESS_LOOKS: u32 = 20;

/// Why the screen is looked at.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Look {
    /// The guest has turned to something else, so it is not in the middle of drawing.
    BetweenSteps,
    /// A timer: it may be half way through a scroll.
    Timed,
}

/// What a look adds to the stream.
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct News {
    pub(crate) text: String,
    /// The guest has left blanks after it, as after the prompt `$ `.
    pub(crate) ends_in_blanks: bool,
}

#[derive(Clone)]
pub(crate) struct Transcript {
    last_look: TextScreen,
    /// The timed looks since the last that was taken. Zero if the screen is as it was then.
    restless_looks: u32,
    /// Whether a timed look has found the screen at rest since it last changed.
    has_rested: bool,
    /// The rows as the stream has told them.
    told: Vec<String>,
    /// The row that the stream has begun and not ended.
    open_row: Option<usize>,
}

impl Transcript {
    pub(crate) fn new() -> Transcript {
        Transcript {
            last_look: TextScreen::blank(),
            restless_looks: 0,
            has_rested: true,
            told: vec![String::new(); ROWS.into()],
            open_row: None,
        }
    }

    pub(crate) fn look(&mut self, screen: TextScreen, look: Look) -> News {
        let is_at_rest = screen == self.last_look;
        if is_at_rest && (self.has_rested || look == Look::BetweenSteps && self.restless_looks == 0)
        {
            return News::default();
        }
        self.last_look = screen;
        self.has_rested = is_at_rest && look == Look::Timed;
        self.restless_looks += 1;
        if look == Look::Timed && !is_at_rest && self.restless_looks < MAX_RESTLESS_LOOKS {
            return News::default();
        }
        self.restless_looks = 0;
        let mut news = News {
            text: self.tell(self.last_look.rows()),
            ends_in_blanks: false,
        };
        self.follow_cursor(&mut news);
        news
    }

    fn tell(&mut self, rows: Vec<String>) -> String {
        let scrolled = self.scrolled(&rows);
        let fixed = self.fixed_rows(&rows);
        let before = std::mem::replace(&mut self.told, rows);
        let mut text = String::new();
        if self.open_row.take_if(|row| *row < scrolled).is_some() {
            text.push('\n');
        }
        self.open_row = self.open_row.map(|row| row - scrolled);
        for index in (0..self.told.len()).filter(|index| !fixed.contains(index)) {
            let old = before.get(index + scrolled).map_or("", String::as_str);
            if self.told[index] != old {
                self.tell_row(index, old, &mut text);
            }
        }
        text
    }

    fn tell_row(&mut self, index: usize, old: &str, text: &mut String) {
        let new = &self.told[index];
        let same = old.chars().zip(new.chars()).take_while(|(a, b)| a == b);
        let same_bytes: usize = same.map(|(character, _)| character.len_utf8()).sum();
        let erased = old[same_bytes..].trim_start().chars().count();
        // One character may be typed over: a mistake, or a cursor that the guest draws itself.
        if self.open_row == Some(index) && erased <= 1 {
            *text += &BACKSPACE.repeat(old[same_bytes..].chars().count());
            *text += &new[same_bytes..];
        } else if !new.is_empty() {
            // A full row goes on in the next.
            let is_full = |row: usize| self.told[row].chars().count() == usize::from(COLUMNS);
            let line_ends = match self.open_row {
                Some(row) if row + 1 == index && is_full(row) && old.is_empty() => 0,
                Some(row) if row < index => 1 + usize::from(self.told[row + 1].is_empty()),
                open => usize::from(open.is_some()),
            };
            *text += &"\n".repeat(line_ends);
            *text += new.strip_prefix(old).unwrap_or(new);
            self.open_row = Some(index);
        }
    }

    /// A cursor shows where a line ends. Without one, the screen must have come to rest.
    fn follow_cursor(&mut self, news: &mut News) {
        let Some(row) = self.open_row else { return };
        let (columns, len) = (usize::from(COLUMNS), self.told[row].chars().count());
        match self.last_look.cursor.wrapping_sub(row * columns) {
            column if column < columns => {
                news.ends_in_blanks = column > len || column < len && self.has_rested
            }
            column if column == columns && len < columns => {
                news.text.push('\n');
                self.open_row = None;
            }
            _ => news.ends_in_blanks = self.has_rested,
        }
    }

    /// How many rows the text has moved up: the least that explains every row, or else the most rows.
    fn scrolled(&self, rows: &[String]) -> usize {
        let fit = |scrolled: usize| {
            let (mut matches, mut misses) = (0, 0);
            for ((index, old), new) in self.told.iter().enumerate().skip(scrolled).zip(rows) {
                let has_grown = self.open_row == Some(index) && new.starts_with(old);
                match old {
                    _ if old.is_empty() => {}
                    _ if old == new || has_grown => matches += 1,
                    _ => misses += 1,
                }
            }
            (matches, misses)
        };
        let fits = Vec::from_iter((0..rows.len()).map(fit));
        // If only one row differs as it stands, it has been edited.
        let is_exact =
            |&(matches, misses): &(u32, u32)| misses == 0 && matches * 2 >= fits[0].0.max(1);
        let best = (0..fits.len())
            .rev()
            .max_by_key(|&scrolled| fits[scrolled].0);
        fits.iter().position(is_exact).or(best).unwrap_or(0)
    }

    /// The rows at the top and bottom edges that have stayed as they were, as a status bar does.
    fn fixed_rows(&self, rows: &[String]) -> Vec<usize> {
        let stays = |&index: &usize| {
            !rows[index].is_empty()
                && rows[index] == self.told[index]
                && self.open_row != Some(index)
        };
        let edges = [0, rows.len() - 1];
        edges.into_iter().filter(stays).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A guest's console driver.
    struct Terminal {
        screen: TextScreen,
        at: usize,
        transcript: Transcript,
        stream: String,
    }

    impl Terminal {
        fn new() -> Terminal {
            Terminal {
                screen: TextScreen::blank(),
                at: 0,
                transcript: Transcript::new(),
                stream: String::new(),
            }
        }

        fn put(&mut self, byte: u8) {
            if byte == b'\n' {
                self.at += 80 - self.at % 80;
            } else {
                self.screen.cells[self.at][0] = byte;
                self.at += 1;
            }
            if self.at == 2000 {
                self.screen.cells.copy_within(80.., 0);
                self.at -= 80;
                self.screen.cells[self.at..].fill([0; 2]);
            }
        }

        fn look(&mut self, look: Look) -> bool {
            let news = self.transcript.look(self.screen.clone(), look);
            self.stream += &news.text;
            news.ends_in_blanks
        }

        /// Prints without moving the cursor, and waits.
        fn print(&mut self, text: &str) -> bool {
            text.bytes().for_each(|byte| self.put(byte));
            self.look(Look::Timed) | self.look(Look::Timed)
        }
    }

    fn session() -> Vec<String> {
        let step = |n: usize| {
            format!(
                "ls\n{}{}$ ",
                "file\n".repeat(n % 3),
                ["", &format!("{}\n", "x".repeat(100))][n % 2]
            )
        };
        (0..40).map(step).collect()
    }

    #[test]
    fn a_guest_that_moves_the_cursor_is_followed_exactly() {
        let (mut terminal, text) = (Terminal::new(), session().concat());
        for byte in text.bytes() {
            terminal.put(byte);
            terminal.screen.cursor = terminal.at;
            assert_eq!(terminal.look(Look::BetweenSteps), byte == b' ');
        }
        assert_eq!(terminal.stream, text.trim_end());
    }

    #[test]
    fn one_that_does_not_is_followed_through_scrolls_and_repeats() {
        let mut terminal = Terminal::new();
        for step in session() {
            assert!(terminal.print(&step));
        }
        assert_eq!(terminal.stream, session().concat().trim_end());
    }

    #[test]
    fn half_a_scroll_and_a_status_bar_add_nothing() {
        let mut terminal = Terminal::new();
        let lines =
            |range: std::ops::Range<u32>| String::from_iter(range.map(|n| format!("line {n}\n")));
        terminal.print(&format!("STATUS\n{}", lines(0..23)));
        let whole = terminal.screen.clone();
        terminal.screen.cells.copy_within(160..1000, 80);
        terminal.look(Look::Timed);
        terminal.screen = whole.clone();
        lines(23..25).bytes().for_each(|byte| terminal.put(byte));
        terminal.screen.cells[..80].copy_from_slice(&whole.cells[..80]);
        terminal.print("");
        assert_eq!(
            terminal.stream,
            format!("STATUS\n{}", lines(0..25)).trim_end()
        );
    }

    #[test]
    fn typing_over_a_drawn_cursor_does_not_repeat_the_prompt() {
        let mut terminal = Terminal::new();
        terminal.print("> _");
        terminal.at -= 1;
        terminal.print("a_");
        assert_eq!(terminal.stream, "> _\x08a_");
    }
}
