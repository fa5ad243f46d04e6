//! Compiles the binaries of `guest/kernel` with a second Cargo.

use std::error::Error;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

/// The host's own target, so that users need no other. Its `core` uses SSE and the red zone, which
/// are safe in ring 3.
const TARGET: &str = "x86_64-unknown-linux-gnu";
/// The crates outside `guest/` that the guest is built from.
const SHARED_CRATES: [&str; 2] = ["crates/ata", "crates/text"];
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

fn main() -> Result<(), Box<dyn Error>> {
    let package = PathBuf::from(env::var_os("CARGO_MANIFEST_DIR").ok_or("not run by Cargo")?);
    let out_dir = PathBuf::from(env::var_os("OUT_DIR").ok_or("not run by Cargo")?);
    let workspace = package.ancestors().nth(2).ok_or("not in the workspace")?;
    let images = compile(workspace, &target_dir(&out_dir))?;

    let mut test_guests = String::new();
    for name in binaries(workspace)? {
        fs::copy(images.join(&name), out_dir.join(&name))?;
        watch_sources(workspace, &images.join(format!("{name}.d")))?;
        if name != "builtin" {
            let constant = name.to_uppercase().replace('-', "_");
            let image = format!("include_bytes!(concat!(env!(\"OUT_DIR\"), \"/{name}\"))");
            test_guests += &format!("pub static {constant}: &[u8] = {image};\n");
        }
    }
    fs::write(out_dir.join("test_guests.rs"), test_guests)?;

    watch_manifests(workspace)
}

/// Debug, release and lint builds want the same guest, so they share a directory beside theirs.
fn target_dir(out_dir: &Path) -> PathBuf {
    // OUT_DIR is TARGET_DIR/PROFILE/build/PACKAGE/out.
    let usual = out_dir
        .ancestors()
        .nth(2)
        .is_some_and(|build| build.ends_with("build"));
    let parent = out_dir.ancestors().nth(4).filter(|_| usual);
    parent.unwrap_or(out_dir).join("headcrash-guest")
}

/// Returns the directory that holds the images.
fn compile(workspace: &Path, target_dir: &Path) -> Result<PathBuf, Box<dyn Error>> {
    let mut cargo = Command::new(env::var_os("CARGO").ok_or("not run by Cargo")?);
    cargo.current_dir(workspace);
    cargo.args([
        "build",
        "--quiet",
        "--package",
        "headcrash-kernel",
        "--bins",
    ]);
    cargo.args([
        "--features",
        "bare-metal",
        "--target",
        TARGET,
        "--profile",
        PROFILE,
    ]);
    for setting in PROFILE_SETTINGS {
        cargo
            .arg("--config")
            .arg(format!("profile.{PROFILE}.{setting}"));
    }
    // The outer build holds the lock on its own directories.
    cargo
        .env("CARGO_TARGET_DIR", target_dir)
        .env("CARGO_BUILD_BUILD_DIR", target_dir);
    // These override whatever was meant for the host: coverage, sanitisers, a CPU, a linker, Clippy.
    cargo.env("CARGO_ENCODED_RUSTFLAGS", "-Crelocation-model=static");
    cargo.env("CARGO_TARGET_X86_64_UNKNOWN_LINUX_GNU_LINKER", "cc");
    cargo
        .env("RUSTC_WRAPPER", "")
        .env("RUSTC_WORKSPACE_WRAPPER", "");
    cargo
        .env("CARGO_INCREMENTAL", "0")
        .env_remove("CARGO_BUILD_DEP_INFO_BASEDIR");

    if !cargo.status()?.success() {
        return Err(format!("the built-in guest did not compile for {TARGET}").into());
    }
    Ok(target_dir.join(TARGET).join(PROFILE))
}

fn binaries(workspace: &Path) -> Result<Vec<String>, Box<dyn Error>> {
    let mut names = Vec::new();
    for entry in fs::read_dir(workspace.join("guest/kernel/src/bin"))? {
        let path = entry?.path();
        if path.is_dir() || path.extension() == Some(OsStr::new("rs")) {
            names.extend(path.file_stem().and_then(OsStr::to_str).map(String::from));
        }
    }
    names.sort();
    Ok(names)
}

/// Watches the files in a Makefile rule, where a space in a name has a backslash before it.
fn watch_sources(workspace: &Path, rule: &Path) -> Result<(), Box<dyn Error>> {
    let rule = fs::read_to_string(rule)?.replace("\\ ", "\0");
    for source in rule.split_ascii_whitespace().skip(1) {
        watch(workspace, Path::new(&source.replace('\0', " ")));
    }
    Ok(())
}

/// Cargo's rule for an image lists the sources of every crate in it, but not their manifests.
fn watch_manifests(workspace: &Path) -> Result<(), Box<dyn Error>> {
    let mut folders = vec![workspace.to_owned()];
    folders.extend(SHARED_CRATES.map(|folder| workspace.join(folder)));
    for member in fs::read_dir(workspace.join("guest"))? {
        folders.push(member?.path());
    }
    let manifests = folders.iter().map(|folder| folder.join("Cargo.toml"));
    for manifest in manifests.filter(|manifest| manifest.exists()) {
        watch(workspace, &manifest);
    }
    Ok(())
}

/// Relative to this package, so that a copy of a built checkout watches its own files.
fn watch(workspace: &Path, path: &Path) {
    let relative = path.strip_prefix(workspace);
    let path = relative.map_or(path.to_owned(), |rest| Path::new("../..").join(rest));
    println!("cargo::rerun-if-changed={}", path.display());
}
