//! Refusing outputs that would destroy an input, each other, or a disk image.

use std::ffi::OsString;
use std::fs::{self, Metadata};
use std::io;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;

use rustix::fs::Access;

use super::{content, standard_stream};
use crate::Error;
use crate::error::refusal;

/// What a path leads to, whatever links it takes.
#[derive(PartialEq, Eq)]
enum Identity {
    File { device: u64, inode: u64 },
    BlockDevice(u64),
    NotYetCreated { folder: (u64, u64), name: OsString },
}

impl Identity {
    /// `None` for what holds no data to lose, such as a pipe or `/dev/null`.
    fn of(path: &Path) -> Option<Identity> {
        const MAX_LINKS: usize = 40;
        if let Ok(metadata) = fs::metadata(path) {
            return Identity::of_existing(&metadata);
        }
        // Creating a file through a dangling link creates the link's target.
        let mut path = std::path::absolute(path).ok()?;
        for _ in 0..MAX_LINKS {
            let Ok(target) = fs::read_link(&path) else {
                break;
            };
            path = path.parent()?.join(target);
        }
        let folder = fs::metadata(path.parent()?).ok()?;
        Some(Identity::NotYetCreated {
            folder: (folder.dev(), folder.ino()),
            name: path.file_name()?.to_owned(),
        })
    }

    fn of_existing(metadata: &Metadata) -> Option<Identity> {
        if metadata.file_type().is_block_device() {
            return Some(Identity::BlockDevice(metadata.rdev()));
        }
        metadata.is_file().then(|| Identity::File {
            device: metadata.dev(),
            inode: metadata.ino(),
        })
    }
}

/// Refuses outputs that cannot be written, or are the same file as an input or as each other, or
/// would replace a disk image or a program. Call it before creating any, so that a refusal leaves
/// them all as they were.
///
/// Each output comes with the flag that named it; those not given are skipped.
pub fn check_outputs(
    inputs: &[impl AsRef<Path>],
    outputs: &[(&str, Option<&Path>)],
) -> Result<(), Error> {
    let mut earlier: Vec<(&str, Identity)> = Vec::new();
    for &(flag, path) in outputs {
        let Some(path) = path.filter(|path| *path != Path::new("-")) else {
            continue;
        };
        let shown = path.display();
        check_writable(path).map_err(Error::file(format!("cannot create {shown} for {flag}")))?;
        let Some(identity) = Identity::of(path) else {
            continue;
        };
        let mut inputs = inputs
            .iter()
            .map(AsRef::as_ref)
            .chain([Path::new("/dev/stdin")]);
        if let Some(input) = inputs.find(|input| Identity::of(input).as_ref() == Some(&identity)) {
            let input = input.display();
            return Err(refusal!(
                "{flag} {shown} would overwrite the input {input}; choose another name"
            ));
        }
        if let Some((other, _)) = earlier.iter().find(|(_, other)| *other == identity) {
            return Err(refusal!(
                "{flag} {shown} would overwrite the file of {other}; choose another name"
            ));
        }
        if let Some(what) =
            content::must_be_kept(path, flag).filter(|_| standard_stream(path).is_none())
        {
            return Err(refusal!(
                "{flag} {shown} would overwrite {what}; choose another name, or remove it first"
            ));
        }
        earlier.push((flag, identity));
    }
    Ok(())
}

fn check_writable(path: &Path) -> io::Result<()> {
    let path = std::path::absolute(path)?;
    let target = match fs::metadata(&path) {
        Ok(metadata) if metadata.is_dir() => return Err(io::ErrorKind::IsADirectory.into()),
        // It is shared, not opened, so its permissions do not matter.
        Ok(_) if standard_stream(&path).is_some() => return Ok(()),
        Ok(_) => &path,
        Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
        Err(_) => path.parent().unwrap_or(&path),
    };
    Ok(rustix::fs::access(target, Access::WRITE_OK)?)
}
