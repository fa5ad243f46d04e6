//! Opening an image's file and keeping other writers away from it.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind, Seek, SeekFrom};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use super::Access;
use crate::OpenError;

// QEMU ignores flock. It announces what it does, and what it forbids others, by a shared lock on
// one of these bytes.
const QEMU_READS: i64 = 100;
const QEMU_WRITES: i64 = 101;
const QEMU_FORBIDS_WRITES: i64 = 201;
const QEMU_FORBIDS_RESIZING: i64 = 203;

/// An open file that is locked until this is dropped: shared for reading, exclusive for writing.
pub(super) struct LockedFile {
    file: File,
    path: PathBuf,
    len: u64,
}

impl LockedFile {
    pub(super) fn open(path: &Path, access: Access) -> Result<Self, OpenError> {
        let (file, len) = open_file(path, access)?;
        let locked = Self {
            file,
            path: path.to_owned(),
            len,
        };
        if locked.take_flock(access) && locked.take_qemu_locks(access) {
            Ok(locked)
        } else {
            Err(OpenError::Locked(path.to_owned()))
        }
    }

    pub(super) fn file(&self) -> &File {
        &self.file
    }

    pub(super) fn duplicate(&self) -> Result<File, OpenError> {
        self.file.try_clone().map_err(OpenError::io(&self.path))
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    /// The length when it was opened.
    pub(super) fn len(&self) -> u64 {
        self.len
    }

    /// False if someone else holds it. A file system that has no locks is no reason to refuse.
    fn take_flock(&self, access: Access) -> bool {
        let result = match access {
            Access::Read => self.file.try_lock_shared(),
            Access::Write => self.file.try_lock(),
        };
        !matches!(result, Err(TryLockError::WouldBlock))
    }

    fn take_qemu_locks(&self, access: Access) -> bool {
        let writes = access == Access::Write;
        let ours = [QEMU_READS, QEMU_FORBIDS_WRITES, QEMU_FORBIDS_RESIZING];
        for byte in ours.into_iter().chain(writes.then_some(QEMU_WRITES)) {
            lock_bytes(&self.file, libc::F_OFD_SETLK, libc::F_RDLCK, byte, 1);
        }
        let is_free = |byte| {
            let holder = lock_bytes(&self.file, libc::F_OFD_GETLK, libc::F_WRLCK, byte, 1);
            holder.is_none_or(|lock| {
                // On 9p and NFS, `flock` takes this form, and has been heeded already.
                let is_shared_flock = (lock.l_type.into(), lock.l_len) == (libc::F_RDLCK, 0);
                is_shared_flock || i32::from(lock.l_type) == libc::F_UNLCK
            })
        };
        is_free(QEMU_WRITES) && (!writes || is_free(QEMU_FORBIDS_WRITES))
    }
}

/// Whether Headcrash or QEMU holds `file` open as an image. Asking takes no lock.
pub fn is_locked(file: &File) -> bool {
    let len = QEMU_FORBIDS_RESIZING + 1 - QEMU_READS;
    let holder = lock_bytes(file, libc::F_OFD_GETLK, libc::F_WRLCK, QEMU_READS, len);
    holder.is_some_and(|lock| i32::from(lock.l_type) != libc::F_UNLCK)
}

/// Returns the lock that the kernel answered with, if the call worked. `rustix` has no locks that
/// belong to an open file.
fn lock_bytes(file: &File, command: i32, kind: i32, start: i64, len: i64) -> Option<libc::flock> {
    let mut lock = libc::flock {
        l_type: kind as i16,
        l_whence: libc::SEEK_SET as i16,
        l_start: start,
        l_len: len,
        l_pid: 0,
    };
    // SAFETY: the descriptor is open, and both commands take a pointer to one `flock`.
    let status = unsafe { libc::fcntl(file.as_raw_fd(), command, &raw mut lock) };
    (status == 0).then_some(lock)
}

impl Drop for LockedFile {
    // Closing is not enough: a child that another thread has just forked shares the locks.
    fn drop(&mut self) {
        lock_bytes(&self.file, libc::F_OFD_SETLK, libc::F_UNLCK, 0, 0);
        let _ = self.file.unlock();
    }
}

/// Returns the file and its length.
pub(super) fn open_file(path: &Path, access: Access) -> Result<(File, u64), OpenError> {
    let explain = |cause: io::Error| match cause.kind() {
        ErrorKind::NotFound => OpenError::Missing(path.to_owned()),
        ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem => match File::open(path) {
            Ok(_) => OpenError::Unwritable(path.to_owned()),
            Err(_) => OpenError::Unreadable(path.to_owned()),
        },
        ErrorKind::ResourceBusy => OpenError::Mounted(path.to_owned()),
        _ => OpenError::io(path)(cause),
    };
    // Look before opening: opening a pipe would wait for its writer.
    let kind = fs::metadata(path).map_err(explain)?.file_type();
    if !kind.is_file() && !kind.is_block_device() {
        let kind = if kind.is_dir() {
            "a directory"
        } else {
            "a pipe, socket or character device"
        };
        return Err(OpenError::NotAnImage {
            path: path.to_owned(),
            kind,
        });
    }
    let writes = access == Access::Write;
    let unless_mounted = if writes && kind.is_block_device() {
        libc::O_EXCL
    } else {
        0
    };
    let mut file = File::options()
        .read(true)
        .write(writes)
        .custom_flags(unless_mounted)
        .open(path)
        .map_err(explain)?;
    // A block device's metadata has no length.
    let len = file.seek(SeekFrom::End(0)).map_err(OpenError::io(path))?;
    Ok((file, len))
}
