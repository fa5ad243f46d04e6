//! Quirks that are added at a checkpoint, through the library.

use headcrash_devices::Quirk::{FewSlots, FloatingFf, HugeDisk, NoMsi};
use headcrash_runner::{Checkpoints, Io, Purpose, Report, Run, Start, TrialMode};

use crate::boot::sandbox_with;

fn trial(run: &Run, start: Start) -> Report {
    let io = Io {
        trial: Some(TrialMode::default()),
        start,
        ..Io::default()
    };
    let report = run.execute_with(io).unwrap();
    assert!(report.passed(), "{report}");
    report
}

#[test]
#[ignore = "needs KVM and gcc"]
fn kvm_a_guest_meets_added_quirks_at_its_first_access_be_that_a_read_or_a_write() {
    let sandbox = sandbox_with(&["driver.elf"]);
    for (first, shown) in [
        ("show-status", "status 000000ff"),
        ("show-cap", "305\n"),
        ("", "synced"),
    ] {
        let run = Run::kernel(sandbox.path("driver.elf"));
        let mut run = (run
            .disk("size=32M")
            .and_then(|it| it.disk("size=32M,bus=ide")))
        .unwrap();
        run.append = Some(format!("slow-boot {first} mix=40 digests"));
        let checkpoints = Checkpoints::new(Purpose::Faults);
        trial(&run, Start::Saving(checkpoints.clone()));

        run.quirks = vec![FloatingFf, FewSlots, HugeDisk];
        run = run.fault("abrt,disk=0,op=read,nth=30").unwrap();
        let resumed = trial(&run, Start::Resuming(checkpoints.clone()));
        assert!(
            resumed.was_resumed && resumed.console.contains(shown),
            "{first}: {}",
            resumed.console
        );
        assert_eq!(resumed.console, trial(&run, Start::Boot).console);

        run.quirks.push(NoMsi);
        assert!(!trial(&run, Start::Resuming(checkpoints)).was_resumed);
    }
}
