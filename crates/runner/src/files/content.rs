//! Telling Headcrash's own earlier outputs from files that a user would miss.

use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::{FileExt, FileTypeExt};
use std::path::Path;

use headcrash_disk::log;
use rustix::fs::XattrFlags;

use super::standard_stream;

const START_BYTES: u64 = 4096;
/// The extended attribute of an image that `crash --output` wrote.
const CRASH_STATE: &str = "user.headcrash.crash-state";

/// Names what `path` holds, if the output of `flag` must not replace it.
pub(super) fn must_be_kept(path: &Path, flag: &str) -> Option<&'static str> {
    if fs::metadata(path).ok()?.file_type().is_block_device() {
        return Some("a block device");
    }
    let (file, start) = start_of(path)?;
    if headcrash_disk::is_locked(&file) {
        return Some("a disk image that is in use");
    }
    let is_crash_state = || rustix::fs::fgetxattr(&file, CRASH_STATE, &mut [0; 0]).is_ok();
    if is_ours(&start) || flag == "--output" && is_crash_state() {
        return None;
    }
    let len = file.metadata().ok()?.len();
    let mut read_at = |offset, bytes: &mut [u8]| file.read_exact_at(bytes, offset).is_ok();
    let is_program = start.starts_with(b"#!") || start.starts_with(b"\x7fELF");
    // A raw image need have no signature. Only its size then tells it from an earlier console log.
    let is_binary =
        start.contains(&0) || str::from_utf8(&start).is_err_and(|it| it.error_len().is_some());
    let unit = if is_binary { 512 } else { 64 << 10 };
    headcrash_disk::signature(&mut read_at, len)
        .or(is_program.then_some("a program"))
        .or((len > 0 && len % unit == 0).then_some("what looks like a raw disk image"))
}

/// Where the file system has no extended attributes, the user must remove an earlier image.
pub(super) fn mark_as_crash_state(file: &File) {
    let _ = rustix::fs::fsetxattr(file, CRASH_STATE, b"", XattrFlags::empty());
}

/// Removes a report, a JUnit file or an audit's page that an earlier command left. It would speak
/// for this command, if this one ended before it had a result. Any other file is left alone.
pub fn remove_earlier_result(path: &Path) {
    let holds_result = start_of(path).is_some_and(|(_, start)| is_result(&start));
    if holds_result
        && standard_stream(path).is_none()
        && (path.is_symlink() || fs::remove_file(path).is_err())
    {
        // If it cannot be emptied either, the command is refused when it checks its outputs.
        let _ = File::create(path);
    }
}

/// Whether `headcrash view` wrote the file.
pub fn is_timeline_page(path: &Path) -> bool {
    start_of(path).is_some_and(|(_, start)| is_page(&start, "timeline"))
}

/// `None` unless it is a regular file: opening a pipe could block.
fn start_of(path: &Path) -> Option<(File, Vec<u8>)> {
    let file = path.is_file().then(|| File::open(path))?.ok()?;
    let mut start = Vec::new();
    (&file).take(START_BYTES).read_to_end(&mut start).ok()?;
    Some((file, start))
}

fn is_ours(start: &[u8]) -> bool {
    let multiboot_header = &headcrash_builtin::IMAGE[..20];
    let magics: [&[u8]; 4] = [&log::MAGIC, b"{\"event\":", b"\x89PNG", multiboot_header];
    magics.iter().any(|magic| start.starts_with(magic))
        || is_result(start)
        || is_page(start, "timeline")
}

fn is_result(start: &[u8]) -> bool {
    let text = String::from_utf8_lossy(start);
    text.starts_with("{\n  \"format\": \"headcrash-")
        || text.starts_with("<?xml") && text.contains("<testsuites name=\"headcrash")
        || is_page(start, "audit")
}

fn is_page(start: &[u8], kind: &str) -> bool {
    let text = String::from_utf8_lossy(start);
    text.starts_with("<!doctype html>")
        && text.contains(&format!("<title>Headcrash {kind}</title>"))
}
