//! Tests of a guest, with no `headcrash` binary. For a kernel of your own, start from
//! `Run::kernel("os.elf")` in place of `Run::built_in`.

use headcrash_explore::{Check, Control, crash, sweep};
use headcrash_runner::Run;

type Outcome = Result<(), Box<dyn std::error::Error>>;

/// Writes a pattern over the disk, syncs, and reads it back.
fn guest() -> Result<Run, headcrash_runner::Error> {
    Run::built_in("verify").disk("size=64K")
}

#[test]
fn a_bad_cable_is_survived() -> Outcome {
    let report = guest()?.fault("icrc,every=2")?.execute()?;
    assert!(report.passed(), "{report}");
    assert!(report.setup.rules[0].firings > Some(0));
    Ok(())
}

#[test]
fn no_single_fault_hangs_or_crashes_it() -> Outcome {
    let report = sweep::sweep_run(&guest()?, &Default::default(), &Control::default())?;
    assert!(report.passed && !report.runs.is_empty(), "{report}");
    Ok(())
}

/// Once the guest has passed, no sector may still be blank.
fn nothing_promised_is_lost() -> Check {
    Check::from_fn(|state| {
        let image = std::fs::read(state.disk(0))?;
        let has_blank_sector = image.chunks(512).any(|sector| sector == [0; 512]);
        assert!(
            !(has_blank_sector && state.console()?.contains("PASS")),
            "a write is lost"
        );
        Ok(())
    })
}

#[test]
fn a_power_cut_loses_nothing_that_was_synced() -> Outcome {
    let (check, options) = (nothing_promised_is_lost(), Default::default());
    let report = crash::explore_run(&guest()?, &check, &options, &Control::default())?;
    assert!(report.passed, "{report}");
    Ok(())
}

#[test]
fn a_drive_that_ignores_flushes_is_caught() -> Outcome {
    let run = guest()?.fault("ignore-flush")?;
    let (check, options) = (nothing_promised_is_lost(), Default::default());
    let report = crash::explore_run(&run, &check, &options, &Control::default())?;
    assert_eq!(report.failures[0].check.output, "a write is lost");
    Ok(())
}
