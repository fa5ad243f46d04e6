//! From an address to a line of source: backtraces, and real GDB on the stub.

mod backtraces;
mod causes;
mod gdb;

/// The disks that `driver.elf` expects.
const DISKS: &str = "--disk size=64M --disk size=64M,bus=ide";

/// The number of the one line of a guest in `images/boot` that has this text.
#[track_caller]
fn line_of(file: &str, text: &str) -> usize {
    let source = std::fs::read_to_string(crate::support::project_path("images/boot").join(file));
    let source = source.unwrap();
    let mut lines = (1..)
        .zip(source.lines())
        .filter(|(_, line)| line.contains(text));
    let (number, _) = lines.next().unwrap();
    assert!(lines.next().is_none());
    number
}
