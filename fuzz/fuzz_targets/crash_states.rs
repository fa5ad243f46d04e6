//! Exploring any log that the reader accepts: each state that is listed can be written.

#![no_main]

use headcrash_explore::crash::{self, Options, Recording};
use headcrash_explore::{Check, Control, Error, Source};
use headcrash_fuzz::log::{DISK_BYTES, DISKS, build};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((&mode, input)) = input.split_first() else {
        return;
    };
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, build(input, true)).unwrap();
    let mut control = Control::default();
    control.jobs = 1.try_into().unwrap();
    let sources = vec![Source::Zeros(DISK_BYTES); DISKS];
    let Ok(recording) = Recording::open(file.path(), &sources, &control) else {
        return;
    };
    let options = Options {
        torn: mode & 1 != 0,
        in_order: mode & 2 != 0,
        max_states: 6.try_into().unwrap(),
        ..Options::default()
    };
    let mut check = Check::from_fn(|state| match std::fs::read(state.disk(0))?[512] {
        3 => Err("a failure, to shrink".into()),
        _ => Ok(()),
    });
    check.read_only = true;
    let report = match crash::explore(&recording, &check, &options, &control) {
        Err(Error::NothingWritten(_)) => return,
        explored => explored.unwrap(),
    };
    for failure in &report.failures {
        (recording.write_state(&failure.state, options.in_order, &[], None, &control)).unwrap();
    }
});
