//! Compiles the binaries of `guest/kernel` with a second Cargo.

mod cargo;
mod workspace;

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::{env, error};

type Result<T> = std::result::Result<T, Box<dyn error::Error>>;

/// Links to the guest's crates in a checkout. In a package, Cargo has put the files in their place.
const SOURCES: &str = "sources";

fn main() -> Result<()> {
    println!("cargo::rerun-if-changed={SOURCES}");
    let out_dir = PathBuf::from(env::var_os("OUT_DIR").ok_or("not run by Cargo")?);
    let target_dir = target_dir(&out_dir);
    fs::create_dir_all(&target_dir)?;
    // An editor's build may run beside a user's.
    let turn = File::create(target_dir.join("lock"))?;
    turn.lock()?;

    let root = target_dir.join("workspace");
    workspace::lay_out(Path::new(SOURCES), &root)?;
    let images = cargo::compile(&root, &target_dir)?;

    let mut test_guests = String::new();
    for name in binaries(&root)? {
        fs::copy(images.join(&name), out_dir.join(&name))?;
        if name != "builtin" {
            let constant = name.to_uppercase().replace('-', "_");
            let image = format!("include_bytes!(concat!(env!(\"OUT_DIR\"), \"/{name}\"))");
            test_guests += &format!("pub static {constant}: &[u8] = {image};\n");
        }
    }
    Ok(fs::write(out_dir.join("test_guests.rs"), test_guests)?)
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

fn binaries(root: &Path) -> Result<Vec<String>> {
    let mut names = Vec::new();
    for entry in fs::read_dir(root.join("guest/kernel/src/bin"))? {
        let path = entry?.path();
        if path.is_dir() || path.extension().is_some_and(|extension| extension == "rs") {
            names.extend(path.file_stem().map(|stem| stem.display().to_string()));
        }
    }
    names.sort();
    Ok(names)
}
