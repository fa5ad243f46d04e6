//! Why an image cannot be opened, and what to do about it.

use std::io;
use std::path::{Path, PathBuf};

/// Why a disk cannot be opened. Each message is complete and says what to do.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "the messages describe the variants")]
pub enum OpenError {
    #[error("image {} does not exist; check the path, or make one with `truncate -s 64M {}`", .0.display(), quoted(.0))]
    Missing(PathBuf),
    #[error("cannot read image {}: permission denied; give your user access to it", .0.display())]
    Unreadable(PathBuf),
    #[error("cannot write to image {}; make it writable, or add `,readonly` or `,snapshot`", .0.display())]
    Unwritable(PathBuf),
    #[error("image {} is locked: another program is using it, or it is given twice; stop that program, or use a copy", .0.display())]
    Locked(PathBuf),
    #[error("device {} is mounted or in use; unmount it first", .0.display())]
    Mounted(PathBuf),
    #[error("{} is {kind}; name an image file or a block device", path.display())]
    NotAnImage { path: PathBuf, kind: &'static str },
    #[error("image {} is empty; give it a size with `truncate -s 64M {}`", .0.display(), quoted(.0))]
    Empty(PathBuf),
    #[error("{} starts with a qcow2 header, but its name does not end in .qcow2; add `,format=qcow2` if it is one, or `,format=raw` if a guest wrote that header", .0.display())]
    UnconfirmedQcow2(PathBuf),
    #[error("{} has no qcow2 header; add `,format=raw` if it is a raw image", .0.display())]
    NotQcow2(PathBuf),
    #[error("{} is {format}, which cannot be a disk; get the image with `{command}`, or add `,format=raw` to use its bytes as they are", path.display())]
    Foreign {
        path: PathBuf,
        format: &'static str,
        command: String,
    },
    #[error("cannot use qcow2 image {}: {cause}; if `qemu-img check` finds it sound, rewrite it with `qemu-img convert -O qcow2 {} new.qcow2`", path.display(), quoted(path))]
    Qcow2 { path: PathBuf, cause: String },
    #[error("qcow2 image {} is truncated: its tables point past its end; copy or download it again", .0.display())]
    Truncated(PathBuf),
    #[error("{} has a backing file outside its folder, {backing:?}; add `,format=qcow2` if the guest may read that file", path.display())]
    BackingOutside { path: PathBuf, backing: PathBuf },
    #[error("cannot open {backing:?}, the backing file of {}: {cause}; restore it, or name it anew with `qemu-img rebase -u -b FILE -F raw|qcow2 {}`", path.display(), quoted(path))]
    Backing {
        path: PathBuf,
        backing: PathBuf,
        cause: String,
    },
    #[error("cannot make a temporary disk in $TMPDIR, {}: {cause}; set TMPDIR to another directory", std::env::temp_dir().display())]
    Temporary { cause: io::Error },
    #[error("a sector has 512 or 4096 bytes, not {0}")]
    SectorSize(u32),
    #[error("a disk holds from 1 byte to 128 PiB, not {0} bytes")]
    Size(u64),
    #[error("a write cache holds at most 4 GiB, not {0} bytes")]
    CacheSize(usize),
    #[error("cannot open image {}: {cause}", path.display())]
    Io { path: PathBuf, cause: io::Error },
    #[error("{} is an ISO image with no boot sector, so it is for a CD drive; give it to --cdrom, or add `,format=raw` to use its bytes as they are", .0.display())]
    OnlyForCd(PathBuf),
}

impl OpenError {
    pub(crate) fn io(path: &Path) -> impl FnOnce(io::Error) -> Self {
        |cause| Self::Io {
            path: path.to_owned(),
            cause,
        }
    }
}

/// `path` as one word of a shell command.
pub(crate) fn quoted(path: &Path) -> String {
    headcrash_text::shell::quote(path.as_os_str())
}
