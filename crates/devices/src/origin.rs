//! Where in the guest an access to the disks came from.

use std::fmt;
use std::panic::RefUnwindSafe;
use std::sync::Arc;

use serde::Serialize;

/// One function of a backtrace.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Frame {
    /// The guest's instruction, or for a caller the one that it will return to.
    pub address: u64,
    /// Its name, demangled.
    pub function: String,
    /// The source file, if the guest has debug information.
    pub file: Option<String>,
    /// The line in that file.
    pub line: Option<u32>,
}

impl Frame {
    /// One whose source is not known.
    pub fn new(address: u64, function: String) -> Frame {
        Frame {
            address,
            function,
            file: None,
            line: None,
        }
    }

    /// A backtrace as indented lines, the innermost function first.
    pub fn lines(backtrace: &[Frame]) -> impl Iterator<Item = String> {
        let words = ["in"].into_iter().chain(std::iter::repeat("from"));
        (words.zip(backtrace)).map(|(word, frame)| format!("  {word:>4} {frame}"))
    }
}

impl fmt::Display for Frame {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let function = &self.function;
        match (&self.file, self.line) {
            (Some(file), Some(line)) => write!(f, "{function} at {file}:{line}"),
            (Some(file), None) => write!(f, "{function} at {file}"),
            (None, _) => write!(f, "{function} at {:#x}", self.address),
        }
    }
}

/// Works out a backtrace. That reads the guest's symbols, so it is put off until one is wanted.
pub type Unwind = Arc<dyn Fn() -> Vec<Frame> + Send + Sync + RefUnwindSafe>;

/// Who made an access, as far as that is known.
#[derive(Clone, Default)]
pub struct Origin {
    /// The guest's instruction pointer, at or just after the access.
    pub instruction: Option<u64>,
    /// The CPU, if the machine has several.
    pub cpu: Option<usize>,
    /// Present if the guest may have symbols.
    pub unwind: Option<Unwind>,
}

impl Origin {
    /// Empty if the guest has no symbols there.
    pub fn backtrace(&self) -> Vec<Frame> {
        self.unwind.as_ref().map_or(Vec::new(), |unwind| unwind())
    }
}

impl fmt::Debug for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (f.debug_struct("Origin"))
            .field("instruction", &self.instruction)
            .field("cpu", &self.cpu)
            .finish_non_exhaustive()
    }
}
