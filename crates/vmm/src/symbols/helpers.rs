//! The functions that a backtrace leaves out, so that it starts at the driver's own.

use headcrash_devices::Frame;

/// Rust's own crates, whose functions only carry out what their caller wrote.
const STANDARD: [&str; 3] = ["core::", "alloc::", "std::"];
/// The crate that boots a driver's test. Its assembly routines have this prefix too.
const HARNESS: [&str; 1] = ["headcrash_boot"];
/// Crates that do nothing but reach a register.
const ACCESSORS: [&str; 7] = [
    "x86_64",
    "x86",
    "volatile",
    "volatile_register",
    "vcell",
    "tock_registers",
    "safe_mmio",
];

pub(super) fn trim(frames: &mut Vec<Frame>) {
    let is_own = |frame: &&Frame| !is_standard(frame) && !is_in(frame, &HARNESS);
    let own = Vec::from_iter(frames.iter().filter(is_own).cloned());
    // An accessor with no known caller is still better than nothing.
    if let Some(first) = own.iter().position(|it| !is_accessor(it)) {
        *frames = own[first..].to_vec();
    } else if frames.iter().all(|it| is_in(it, &HARNESS)) {
        // The test has returned, so none of its own functions is left.
        frames.clear();
    }
}

/// A method's name starts with its type, as in `<u8 as x86_64::...>::write_to_port`.
fn is_in(frame: &Frame, modules: &[&str]) -> bool {
    let name = frame.function.trim_start_matches('<');
    modules.iter().any(|module| name.starts_with(module))
}

fn is_standard(frame: &Frame) -> bool {
    match &frame.file {
        Some(file) => file.starts_with("/rustc/") || file.contains("/rustlib/src/"),
        None => is_in(frame, &STANDARD),
    }
}

/// Whether it is one of those crates', or has a name such as `outb`, `out8`, `writel` or `mmio_write32`.
fn is_accessor(frame: &Frame) -> bool {
    let name = frame.function.split(['<', '(']).next().unwrap_or_default();
    let name = name
        .rsplit("::")
        .next()
        .unwrap_or(name)
        .replace('_', "")
        .to_lowercase();
    let strip = |name: &'_ str, prefixes: &[&str]| {
        prefixes
            .iter()
            .find_map(|it| name.strip_prefix(it).map(str::to_owned))
    };
    let name = strip(&name, &["mmio", "ioport", "io", "port", "raw"]).unwrap_or(name);
    let width = strip(
        &name,
        &[
            "inport", "outport", "ins", "outs", "in", "out", "read", "write",
        ],
    );
    let widths = [
        "b", "w", "l", "d", "q", "8", "16", "32", "64", "u8", "u16", "u32", "u64", "byte", "word",
        "dword",
    ];
    // Cargo's folder for a crate has its name and its version.
    let folder = frame
        .file
        .as_deref()
        .and_then(|it| it.split('/').next()?.rsplit_once('-'));
    let of_file = folder.map(|(name, _)| name.replace('-', "_"));
    let paths = frame
        .function
        .split(" as ")
        .filter_map(|it| it.trim_start_matches('<').split_once("::"));
    let mut crates = paths.map(|(name, _)| name).chain(of_file.as_deref());
    // Some drivers have their own copy of the `x86_64` crate's module for ports.
    let of_ports = [
        "PortRead>::",
        "PortWrite>::",
        "port::PortGeneric<",
        "port::Port<",
    ];
    crates.any(|name| ACCESSORS.contains(&name))
        || of_ports.iter().any(|it| frame.function.contains(it))
        || width.is_some_and(|it| widths.contains(&&*it))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_backtrace_starts_at_the_driver() {
        for (functions, first) in [
            (&["outb", "idestart", "iderw"][..], 1),
            (&["mmio_write32", "ahci_issue"], 1),
            (&["outportb", "ata_read"], 1),
            (&["insw", "read_block", "inb"], 1),
            (
                &[
                    "core::ptr::write_volatile",
                    "volatile::Volatile<T>::write",
                    "ahci::Port::issue",
                ],
                2,
            ),
            (
                &[
                    "<u8 as x86_64::structures::port::PortWrite>::write_to_port",
                    "ata::read",
                ],
                1,
            ),
            (
                &["<u8 as ata::port::PortRead>::read_from_port", "ata::read"],
                1,
            ),
            (&["write", "main"], 0),
            (&["read_block", "main"], 0),
            (&["init", "main"], 0),
            (&["outb"], 0),
        ] {
            let frames = || functions.iter().map(|&it| Frame::new(0, it.into()));
            let mut trimmed = Vec::from_iter(frames());
            trim(&mut trimmed);
            assert_eq!(trimmed, Vec::from_iter(frames().skip(first)));
        }
    }
}
