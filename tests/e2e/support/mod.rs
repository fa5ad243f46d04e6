//! What the end-to-end tests share: a scratch folder, running programs, and outside tools.

mod browser;
pub(crate) mod gdb;
mod process;
mod sandbox;
mod tools;

use std::path::{Path, PathBuf};

pub(crate) use browser::in_browser;
pub(crate) use process::{Cmd, Finished, Running};
pub(crate) use sandbox::Sandbox;
pub(crate) use tools::{mke2fs, pasted, qemu_img, shell};

/// The binary under test.
pub(crate) const HEADCRASH: &str = env!("CARGO_BIN_EXE_headcrash");

/// A path in the checkout.
pub(crate) fn project_path(relative: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("../..")
        .join(relative)
}

/// Finds an outside program, or fails the test with the Debian package that has it.
#[track_caller]
pub(crate) fn require(program: &str, package: &str) -> PathBuf {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let found = std::env::split_paths(&path)
        .chain(["/usr/sbin".into(), "/sbin".into()])
        .map(|folder| folder.join(program))
        .find(|candidate| candidate.is_file());
    found.unwrap_or_else(|| panic!("this test needs {program}: apt-get install {package}"))
}
