//! Makes a workspace of the guest's crates alone.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use crate::Result;

/// Cargo leaves a folder with a `Cargo.toml` out of a package, so Cargo's files have this extension.
const DISGUISE: &str = "in";
const MEMBERS: &str = "[workspace]\nmembers = ['crates/*', 'guest/*']\nresolver = '3'\n";
/// These name crates and files that the guest does not need.
const DROPPED_TABLES: [&str; 5] = [
    "[workspace]",
    "dev-dependencies",
    "[[test]]",
    "[[bench]]",
    "[[example]]",
];

/// Copies `sources` to `root`. Only files that differ are written, so only they are compiled again.
pub(crate) fn lay_out(sources: &Path, root: &Path) -> Result<()> {
    let mut wanted = BTreeMap::new();
    for source in files_under(sources)? {
        let mut content =
            fs::read(&source).map_err(|error| format!("{}: {error}", source.display()))?;
        let mut path = root.join(source.strip_prefix(sources)?);
        if path.extension().is_some_and(|it| it == DISGUISE) {
            path.set_extension("");
        }
        if path.ends_with("Cargo.toml") {
            let is_root = path.parent() == Some(root);
            let members = if is_root { MEMBERS } else { "" };
            content = (members.to_owned() + &trim_manifest(str::from_utf8(&content)?)).into();
        }
        wanted.insert(path, content);
    }

    fs::create_dir_all(root)?;
    for stale in files_under(root)? {
        if !wanted.contains_key(&stale) {
            fs::remove_file(&stale)?;
            // An empty folder would count as a member, or as a binary.
            let mut folders = stale.ancestors().skip(1);
            while folders.next().is_some_and(|it| fs::remove_dir(it).is_ok()) {}
        }
    }
    for (path, content) in wanted {
        if !fs::read(&path).is_ok_and(|present| present == content) {
            fs::create_dir_all(path.parent().unwrap_or(root))?;
            fs::write(path, content)?;
        }
    }
    Ok(())
}

fn trim_manifest(manifest: &str) -> String {
    let mut is_kept = true;
    let kept = manifest.split_inclusive('\n').filter(|line| {
        if line.starts_with('[') {
            is_kept = !DROPPED_TABLES.iter().any(|table| line.contains(table));
        }
        is_kept
    });
    kept.collect()
}

/// Follows links, and passes over hidden files, such as an editor's locks.
fn files_under(folder: &Path) -> Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        if entry.file_name().as_encoded_bytes().starts_with(b".") {
            continue;
        }
        match entry.path() {
            path if path.is_dir() => files.extend(files_under(&path)?),
            path => files.push(path),
        }
    }
    Ok(files)
}
