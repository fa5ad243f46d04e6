//! A trace, turned into the page of `headcrash view`. The page's own files are in `viewer/`.

mod page;
mod read;

use std::collections::HashMap;

use serde::Serialize;

/// A run's events, as the page shows them.
#[derive(Default)]
pub(crate) struct Timeline {
    title: String,
    command: String,
    /// `None` if the trace has no end.
    outcome: Option<String>,
    /// Each distinct shape, and its number.
    shapes: HashMap<Shape, usize>,
    rows: Vec<Row>,
}

/// The words of a row. A million commands share a few of these, which keeps the page small.
#[derive(Default, PartialEq, Eq, Hash, Serialize)]
struct Shape {
    /// Picks the row's colour, lane and check box.
    kind: &'static str,
    name: String,
    result: String,
    fault: String,
    trouble: bool,
}

/// The numbers of a row.
#[derive(Default)]
struct Row {
    start_ns: u64,
    /// Only commands and stalls have one.
    latency_ns: Option<u64>,
    lba: Option<u64>,
    sectors: Option<u64>,
    disk: Option<u8>,
    tag: Option<u8>,
    shape: usize,
}

impl Timeline {
    pub(crate) fn is_complete(&self) -> bool {
        self.outcome.is_some()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.rows.is_empty()
    }

    /// Shows this command and this outcome in place of the trace's own.
    pub(crate) fn with_heading(mut self, command: &str, outcome: String) -> Self {
        (self.command, self.outcome) = (command.into(), Some(outcome));
        self
    }

    fn add(&mut self, shape: Shape, row: Row) {
        let next = self.shapes.len();
        let shape = *self.shapes.entry(shape).or_insert(next);
        self.rows.push(Row { shape, ..row });
    }
}
