//! Runs the second Cargo, on the guest's workspace.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use crate::Result;

/// The host's own target, so that users need no other. Its `core` uses SSE and the red zone, which
/// are safe in ring 3.
const TARGET: &str = "x86_64-unknown-linux-gnu";
const PROFILE: &str = "guest";
const PROFILE_SETTINGS: [&str; 8] = [
    "inherits='release'",
    "opt-level=2",
    "panic='abort'",
    "lto='off'",
    "codegen-units=2",
    "incremental=false",
    "debug=false",
    "strip=false",
];

/// Returns the directory that holds the images.
pub(crate) fn compile(root: &Path, target_dir: &Path) -> Result<PathBuf> {
    trim_lock_file(root, target_dir)?;

    let mut build = cargo("build", root, target_dir)?;
    build.args(["--locked", "--package", "headcrash-kernel", "--bins"]);
    build.args(["--features", "bare-metal", "--target", TARGET]);
    build.args(["--profile", PROFILE]);
    for setting in PROFILE_SETTINGS {
        build.args(["--config", &format!("profile.{PROFILE}.{setting}")]);
    }
    if !build.status()?.success() {
        return Err(format!("the built-in guest did not compile for {TARGET}").into());
    }
    Ok(target_dir.join(TARGET).join(PROFILE))
}

/// `--locked` refuses the whole project's lock file, for the entries that the guest does not use.
/// Cargo may drop those, but it may not add any.
fn trim_lock_file(root: &Path, target_dir: &Path) -> Result<()> {
    let path = root.join("Cargo.lock");
    let whole = fs::read_to_string(&path)?;
    // Any command that resolves would do. This one downloads no more than the build needs.
    let mut tree = cargo("tree", root, target_dir)?;
    let tree = tree.args(["--depth", "0", "--target", TARGET]).output()?;
    if !tree.status.success() {
        eprint!("{}", String::from_utf8_lossy(&tree.stderr));
        return Err("Cargo could not resolve the built-in guest's dependencies".into());
    }
    let trimmed = fs::read_to_string(&path)?;
    let mut checksums = trimmed.lines().filter(|line| line.starts_with("checksum"));
    if !checksums.all(|line| whole.contains(line)) {
        return Err("Cargo.lock lacks a dependency of the built-in guest".into());
    }
    Ok(())
}

fn cargo(verb: &str, root: &Path, target_dir: &Path) -> Result<Command> {
    let mut cargo = Command::new(env::var_os("CARGO").ok_or("not run by Cargo")?);
    // It stays in this package's folder, out of reach of a user's `.cargo/config.toml` for a kernel.
    cargo.args([verb, "--quiet", "--manifest-path"]);
    cargo.arg(root.join("Cargo.toml"));
    // The outer build holds the lock on its own directories.
    cargo.env("CARGO_TARGET_DIR", target_dir);
    cargo.env("CARGO_BUILD_BUILD_DIR", target_dir);
    // These override whatever was meant for the host: coverage, sanitisers, a CPU, a linker, Clippy.
    cargo.env("CARGO_ENCODED_RUSTFLAGS", "-Crelocation-model=static");
    cargo.env("CARGO_TARGET_X86_64_UNKNOWN_LINUX_GNU_LINKER", "cc");
    cargo.env("RUSTC_WRAPPER", "");
    cargo.env("RUSTC_WORKSPACE_WRAPPER", "");
    cargo.env("CARGO_INCREMENTAL", "0");
    Ok(cargo)
}
