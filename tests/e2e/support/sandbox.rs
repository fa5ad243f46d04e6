//! A folder that one test works in.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use tempfile::TempDir;

use super::{Cmd, HEADCRASH, require};

/// A temporary folder. Programs run inside it, so tests name files by short relative paths.
pub(crate) struct Sandbox(TempDir);

impl Sandbox {
    pub(crate) fn new() -> Sandbox {
        Sandbox(tempfile::tempdir().unwrap())
    }

    pub(crate) fn root(&self) -> &Path {
        self.0.path()
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.root().join(name)
    }

    /// `headcrash` with these words, split at spaces. Add any that hold a space with `arg`.
    pub(crate) fn headcrash(&self, words: &str) -> Cmd {
        self.program(HEADCRASH).words(words)
    }

    /// An outside program from a Debian package. The test fails if it is missing.
    #[track_caller]
    pub(crate) fn tool(&self, program: &str, package: &str) -> Cmd {
        self.program(require(program, package))
    }

    pub(crate) fn program(&self, program: impl AsRef<OsStr>) -> Cmd {
        Cmd::new(program.as_ref(), self.root())
    }

    /// Makes a sparse image of zeros.
    pub(crate) fn image(&self, name: &str, bytes: u64) -> PathBuf {
        let path = self.path(name);
        File::create(&path).unwrap().set_len(bytes).unwrap();
        path
    }

    /// Writes a file, and the folders above it.
    pub(crate) fn write(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, content).unwrap();
        path
    }

    pub(crate) fn write_at(&self, name: &str, offset: u64, bytes: &[u8]) {
        let file = File::options().write(true).open(self.path(name)).unwrap();
        file.write_all_at(bytes, offset).unwrap();
    }

    #[track_caller]
    pub(crate) fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    #[track_caller]
    pub(crate) fn read_at(&self, name: &str, offset: u64, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        let file = File::open(self.path(name)).unwrap();
        file.read_exact_at(&mut bytes, offset).unwrap();
        bytes
    }

    #[track_caller]
    pub(crate) fn text(&self, name: &str) -> String {
        String::from_utf8(self.read(name)).unwrap()
    }

    #[track_caller]
    pub(crate) fn json(&self, name: &str) -> serde_json::Value {
        serde_json::from_str(&self.text(name)).unwrap()
    }

    /// The values of a file that has one a line, such as a trace.
    #[track_caller]
    pub(crate) fn json_lines(&self, name: &str) -> Vec<serde_json::Value> {
        let parse = |line| serde_json::from_str(line).unwrap();
        self.text(name).lines().map(parse).collect()
    }
}
