//! Reading the guest's files.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use headcrash_text::{Input, Size};
use headcrash_vmm::{Boot, Module};

use crate::error::refusal;
use crate::{Error, Run};

/// Far above any kernel with its debug information.
const MAX_KERNEL: Size = Size(1 << 30);
/// Room for UEFI firmware, which is refused by name.
const MAX_FIRMWARE: Size = Size(64 << 20);

/// Where distributions install SeaBIOS.
const BIOS_FOLDERS: [&str; 4] = [
    "/usr/share/seabios",
    "/usr/share/qemu",
    "/usr/share/qemu-kvm",
    "/usr/local/share/qemu",
];
const BIOS_NAMES: [&str; 2] = ["bios-256k.bin", "bios.bin"];

/// The SeaBIOS image that this host has, if it has one in a usual place.
pub fn find_bios() -> Option<PathBuf> {
    let paths = BIOS_FOLDERS.map(|folder| BIOS_NAMES.map(|name| Path::new(folder).join(name)));
    paths.into_iter().flatten().find(|path| path.is_file())
}

/// Debian and QEMU keep it beside the BIOS, and Fedora in a folder of its own.
fn find_video_rom(bios: &Path) -> Option<PathBuf> {
    let folders = [
        bios.with_file_name(""),
        bios.with_file_name("../seavgabios"),
    ];
    let paths = folders.map(|folder| folder.join(headcrash_vmm::VIDEO_ROM_NAME));
    paths.into_iter().find(|path| path.exists())
}

pub(crate) fn boot(run: &Run) -> Result<Boot, Error> {
    let line = run.append.as_deref().unwrap_or_default();
    let boot = if run.kernel.is_none() && !run.is_built_in() {
        let path = run.bios.clone().or_else(find_bios).ok_or_else(|| {
            let folders = BIOS_FOLDERS.join(", ");
            refusal!("booting a drive needs SeaBIOS, which is not in {folders}; install the seabios package, or name an image with --bios")
        })?;
        let image = read("--bios", &path, MAX_FIRMWARE)?;
        let video_rom = find_video_rom(&path).map(|rom| read("the video ROM", &rom, MAX_FIRMWARE));
        Boot::bios(&path.to_string_lossy(), image, video_rom.transpose()?)
    } else if let Some(path) = &run.kernel {
        let image = read("--kernel", path, MAX_KERNEL)?;
        Boot::kernel(&path.to_string_lossy(), image, line, modules(run)?)
    } else {
        Boot::kernel("headcrash", headcrash_builtin::IMAGE, line, Vec::new())
    };
    Ok(boot?)
}

fn modules(run: &Run) -> Result<Vec<Module>, Error> {
    let initrd = run.initrd.iter();
    let initrd = initrd.map(|path| ("--initrd", path.as_os_str(), path.clone()));
    let modules = run.modules.iter();
    let modules = modules.map(|text| ("--module", text.as_os_str(), module_path(text)));
    initrd
        .chain(modules)
        .map(|(flag, text, path)| {
            Ok(Module {
                name: text.to_string_lossy().into_owned(),
                data: read(flag, &path, Size(run.memory))?,
            })
        })
        .collect()
}

/// The file in a `--module`: the longest run of its first words that names one.
pub(crate) fn module_path(module: &OsStr) -> PathBuf {
    let bytes = module.as_bytes();
    let word_ends = (1..=bytes.len()).filter(|&end| matches!(bytes.get(end), None | Some(b' ')));
    let mut candidates = word_ends.map(|end| Path::new(OsStr::from_bytes(&bytes[..end])));
    let first_word = candidates.next().unwrap_or(Path::new(""));
    candidates
        .rfind(|path| path.exists())
        .unwrap_or(first_word)
        .to_owned()
}

/// Reads a file or a pipe.
fn read(what: &str, path: &Path, limit: Size) -> Result<Vec<u8>, Error> {
    let shown = path.display();
    let refuse = |cause: io::Error| match (cause.kind(), what) {
        (ErrorKind::FileTooLarge, "--initrd" | "--module") => {
            refusal!("{what} {shown} is larger than {limit}; give the guest more with --memory")
        }
        (ErrorKind::FileTooLarge, _) => {
            refusal!("{what} {shown} is larger than {limit}; a disk image goes with --disk")
        }
        _ => Error::file(format!("cannot read {what} {shown}; check the path"))(cause),
    };
    let input = File::open(path).and_then(|file| Input::of_file(file, limit.0));
    let input = input.map_err(refuse)?;
    if let ("--kernel", Some(start)) = (what, input.start_of_long()) {
        Boot::check_start_of_kernel(&path.to_string_lossy(), start)?;
    }
    input.finish().map_err(refuse)
}
