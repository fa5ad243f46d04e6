//! Crash states of small logs, judged by shell commands.

use std::collections::HashSet;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use headcrash_disk::log::Recorder;
use headcrash_disk::{Disk, Durability, LogPosition};
use headcrash_explore::crash::{Options, Recording, Report, explore};
use headcrash_explore::{Check, Control, Error, Exit, Source};
use tempfile::TempDir;

const SIZE: u64 = 100 << 30;

struct Recorded {
    recording: Recording,
    directory: TempDir,
}

/// In `script`, `3=ab` fills sectors 3 and 4 with a letter each, `flush` flushes, `trim` trims the
/// whole disk, and any other word is printed.
fn record(script: &str) -> Recorded {
    let directory = tempfile::tempdir().unwrap();
    let log = directory.path().join("log");
    let mut disk = Disk::in_memory(SIZE);
    let recorder = Recorder::attach(File::create(&log).unwrap(), [&mut disk]).unwrap();
    let now = LogPosition::default();
    for word in script.split_whitespace() {
        match word.split_once('=') {
            Some((sector, letters)) => {
                let data: Vec<u8> = letters.bytes().flat_map(|letter| [letter; 512]).collect();
                disk.write(
                    sector.parse::<u64>().unwrap() * 512,
                    &data,
                    Durability::Cached,
                    now,
                )
                .unwrap();
            }
            None if word == "flush" => disk.flush().unwrap(),
            None if word == "trim" => disk.trim(0, SIZE, now).unwrap(),
            None => recorder.console(format!("{word}\n").as_bytes()),
        }
    }
    recorder.finish().unwrap();
    let recording = Recording::open(&log, &[Source::Zeros(SIZE)], &Control::default()).unwrap();
    Recorded {
        recording,
        directory,
    }
}

/// In `script`, `has X` tells whether the start of the disk holds the letter X.
fn check(script: &str) -> Check {
    Check::new(format!(
        "has() {{ head -c 65536 {{}} | grep -aq $1; }}; {script}"
    ))
}

fn options(max_states: usize, torn: bool) -> Options {
    Options {
        max_states: max_states.try_into().unwrap(),
        torn,
        ..Options::default()
    }
}

fn run(script: &str, check: &Check, options: &Options) -> Result<Report, Error> {
    explore(
        &record(script).recording,
        check,
        options,
        &Control::default(),
    )
}

fn many_writes(count: usize) -> String {
    (0..count).map(|sector| format!("{sector}=x ")).collect()
}

#[test]
fn a_missing_barrier_is_found_and_its_image_written() {
    let commit_needs_data = check("! has c || has d || { echo torn commit; exit 3; }");
    let report = run(
        "9=x flush 0=d flush 1=c",
        &commit_needs_data,
        &Options::default(),
    )
    .unwrap();
    assert!(
        report.passed && report.coverage.exhaustive && report.states.len() == 4,
        "{report}"
    );

    let Recorded {
        recording,
        directory,
    } = record("9=x flush hello 5=y 0=d 6=z 1=c");
    let control = Control::default();
    let report = explore(
        &recording,
        &commit_needs_data,
        &Options::default(),
        &control,
    )
    .unwrap();
    assert_eq!(
        (
            report.passed,
            report.fails_untouched,
            report.failed_states().count()
        ),
        (false, false, 4)
    );
    let [failure] = &report.failures[..] else {
        panic!("{report}")
    };
    let text = failure.to_string();
    for part in [
        "loses 1 write\n",
        "lost write 3: disk 0, LBA 0, 1 sector",
        "flush 1, disk 0, after write 1",
        "status 3\n    | torn commit",
    ] {
        assert!(text.contains(part), "{text}");
    }

    let [image, console] = ["image", "console"].map(|name| directory.path().join(name));
    recording
        .write_state(
            &failure.state,
            false,
            std::slice::from_ref(&image),
            Some(&console),
            &control,
        )
        .unwrap();
    let mut start = [0; 10 * 512];
    std::io::Read::read_exact(&mut File::open(&image).unwrap(), &mut start).unwrap();
    assert_eq!(
        start.into_iter().step_by(512).collect::<Vec<_>>(),
        b"\0c\0\0\0yz\0\0x"
    );
    assert_eq!(fs::metadata(&image).unwrap().len(), SIZE);
    assert_eq!(fs::read(console).unwrap(), b"hello\n");
    for impossible in ["6:1", "6:9", "6:3.1", "3", "7"] {
        let result =
            recording.write_state(&impossible.parse().unwrap(), false, &[], None, &control);
        assert!(
            matches!(result, Err(Error::NoSuchState { .. })),
            "{impossible}"
        );
    }
}

#[test]
fn a_promise_without_a_flush_is_caught_at_the_end_of_the_run() {
    let keeps_promise = check("! grep -q saved \"$HEADCRASH_CONSOLE\" || has d");
    assert!(
        run("0=d flush saved", &keeps_promise, &Options::default())
            .unwrap()
            .passed
    );
    for script in [
        "0=d saved",
        "0=d saved flush",
        "0=d saved 1=x flush",
        "0=d flush saved trim",
        "0=x flush 0=d flush saved 0=x flush",
    ] {
        assert!(
            !run(script, &keeps_promise, &Options::default())
                .unwrap()
                .passed,
            "{script}"
        );
    }
}

#[test]
fn a_failure_that_needs_two_losses_shrinks_to_them() {
    let script = format!("{} 50=a 60=y 51=b done", many_writes(40));
    let report = run(&script, &check("has a || has b"), &options(2, false)).unwrap();
    assert_eq!(report.failures[0].state.to_string(), "43:41,43");
    assert!(report.failures[0].minimal && report.fails_untouched);
}

#[test]
fn tears_are_explored_by_default_and_a_failure_says_that_it_needs_one() {
    let atomic = check("! has a || has c");
    let whole = run("8=abc", &atomic, &options(99, false)).unwrap();
    assert!(whole.passed && whole.to_string().contains("torn writes were left out"));
    let report = run("8=abc", &atomic, &Options::default()).unwrap();
    assert_eq!(report.states.len(), 8);
    let failure = &report.failures[0];
    assert_eq!(failure.lost[0].torn_lbas, [10]);
    assert!(failure.needs_tear && failure.to_string().contains("--no-torn"));
}

#[test]
fn a_failure_that_needs_no_tear_is_shrunk_to_whole_writes() {
    let commit_needs_data = check("! has c || { has d && has e && has f; }");
    let report = run("0=def 4=xy 8=c", &commit_needs_data, &Options::default()).unwrap();
    let [failure] = &report.failures[..] else {
        panic!("{report}")
    };
    assert_eq!(
        (failure.state.to_string(), failure.needs_tear),
        ("3:1".into(), false)
    );

    // Each shard has one state, so most start shrinking from a torn one.
    let Recorded { recording, .. } = &record("0=def 8=c");
    for shard in 1..=16 {
        let mut control = Control::default();
        control.shard = format!("{shard}/16").parse().unwrap();
        let report = explore(recording, &commit_needs_data, &Options::default(), &control);
        for failure in report.unwrap().failures {
            assert_eq!(failure.state.to_string(), "2:1");
        }
    }
}

#[test]
fn a_promise_counts_until_it_is_withdrawn_and_no_longer() {
    // The command hides the variable's name, as a script would, so only the opening of the file
    // shows that it reads the console.
    let keeps_promise = check(
        r#"said() { grep -qx $1 "$(printenv HEADCRASH_"CONSOLE")"; }; ! said saved || said changing || has d"#,
    );
    for max_states in [99, 2] {
        let correct = "0=d flush saved more changing 0=e flush";
        let report = run(correct, &keeps_promise, &options(max_states, true)).unwrap();
        assert!(report.passed, "{report}");
    }
    for broken in [
        "0=d flush saved 0=e changing flush",
        // The state that breaks the promise recurs after the promise has been withdrawn.
        "0=d saved changing flush trim flush",
    ] {
        let report = run(broken, &keeps_promise, &Options::default()).unwrap();
        assert_eq!(report.failures[0].console, "saved\n", "{broken}");
    }

    let Recorded {
        recording,
        directory,
    } = record("0=d saved changing 0=e flush");
    let control = Control::default();
    let report = explore(&recording, &keeps_promise, &Options::default(), &control).unwrap();
    let failure = &report.failures[0];
    assert_eq!(failure.state.to_string(), "2:1@6");
    assert!(
        failure
            .to_string()
            .contains("after 1 console line that loses 1 write")
    );
    let [image, console] = ["image", "console"].map(|name| directory.path().join(name));
    let images = [image];
    (recording.write_state(&failure.state, false, &images, Some(&console), &control)).unwrap();
    let mut first = [1];
    File::open(&images[0])
        .unwrap()
        .read_exact_at(&mut first, 0)
        .unwrap();
    assert_eq!(
        (first, fs::read(console).unwrap()),
        ([0], b"saved\n".into())
    );
}

#[test]
fn only_a_check_that_opens_the_console_runs_for_each_line() {
    for (reads, expected) in [(false, 2), (true, 4 + 3)] {
        let runs = Arc::new(AtomicUsize::new(0));
        let counter = runs.clone();
        let check = Check::from_fn(move |state| {
            counter.fetch_add(1, Ordering::Relaxed);
            if reads {
                state.console()?;
            }
            Ok(())
        });
        run("one 0=x two three", &check, &Options::default()).unwrap();
        assert_eq!(runs.load(Ordering::Relaxed), expected);
    }
}

#[test]
fn a_run_that_wrote_nothing_is_an_error_and_so_is_an_empty_shard() {
    let mut options = Options::default();
    let nothing = run("hello flush", &check("true"), &options);
    assert!(matches!(nothing, Err(Error::NothingWritten(None))));
    options.start_at = Some("ready".into());
    let nothing_since = run("0=x flush ready", &check("true"), &options);
    assert!(matches!(nothing_since, Err(Error::NothingWritten(Some(_)))));
    // A write from before the start can still be lost, and no console from before it is shown.
    let is_ready = check("grep -q ready \"$HEADCRASH_CONSOLE\"");
    let report = run("0=x boot ready", &is_ready, &options).unwrap();
    assert!(report.passed && report.states.len() == 2, "{report}");

    let mut control = Control::default();
    control.shard = "3/3".parse().unwrap();
    let Recorded { recording, .. } = &record("0=x");
    let nothing = explore(recording, &check("true"), &Options::default(), &control);
    assert!(matches!(nothing, Err(Error::NothingTried(_))));
}

#[test]
fn a_sample_of_a_long_log_has_every_sort_of_state() {
    const WRITES: usize = 3000;
    let script = String::from_iter((0..WRITES).map(|write| format!("{}=xx ", 2 * write)));
    let seen = Arc::new(std::sync::Mutex::new(HashSet::new()));
    let sorts = seen.clone();
    let mut check = Check::from_fn(move |state| {
        let mut image = vec![0; WRITES * 1024];
        File::open(state.disk(0))?.read_exact_at(&mut image, 0)?;
        let is_torn = image.chunks(1024).any(|write| write[0] != write[512]);
        let kept = Vec::from_iter(image.chunks(1024).map(|write| write[0] | write[512] != 0));
        let count = kept.iter().filter(|&&is_kept| is_kept).count();
        let sort = match count {
            0 | WRITES => "end",
            _ if !kept[count..].contains(&true) => "prefix",
            1 => "survivor",
            _ if count == WRITES - 1 => "omission",
            _ => "random",
        };
        sorts.lock().unwrap().insert((sort, is_torn));
        Ok(())
    });
    check.read_only = true;
    let report = run(&script, &check, &options(20, true)).unwrap();
    assert!(
        report.to_string().contains("PASS: a sample of 20"),
        "{report}"
    );
    let whole = ["end", "prefix", "omission", "survivor", "random"].map(|sort| (sort, false));
    let expected = whole
        .into_iter()
        .chain([("prefix", true), ("random", true)]);
    assert_eq!(*seen.lock().unwrap(), HashSet::from_iter(expected));
}

#[test]
fn a_sample_of_a_long_log_finds_what_only_two_distant_losses_show() {
    // A quarter of all states fail, but no prefix, omission or lone survivor does.
    let mut check = Check::from_fn(|state| {
        let mut image = vec![0; 3000 * 512];
        File::open(state.disk(0))?.read_exact_at(&mut image, 0)?;
        let lost = |write: usize| image[write * 512] == 0;
        match lost(10) && lost(900) && (1000..3000).filter(|&it| !lost(it)).count() > 1 {
            true => Err("both copies are lost".into()),
            false => Ok(()),
        }
    });
    check.read_only = true;
    let report = run(&many_writes(3000), &check, &options(60, true)).unwrap();
    assert_eq!(report.failures[0].state.to_string(), "3000:11,901");
}

#[test]
fn a_sample_starts_with_prefixes_and_single_omissions_and_shards_partition_it() {
    let Recorded { recording, .. } = &record(&many_writes(20));
    let names = |shard: &str, seed| -> Vec<String> {
        let (mut control, mut options) = (Control::default(), options(60, false));
        (control.shard, options.seed) = (shard.parse().unwrap(), seed);
        let report = explore(recording, &Check::new("true"), &options, &control).unwrap();
        assert!(
            report
                .to_string()
                .contains("60 states of at most 1048576, with all prefixes"),
            "{report}"
        );
        report
            .states
            .into_iter()
            .filter_map(|checked| checked.state)
            .collect()
    };
    let whole: HashSet<_> = names("1/1", 0).into_iter().collect();
    let simple = (1..20).flat_map(|write| [format!("20:{write}"), format!("20:{write}-20")]);
    assert!(
        simple
            .chain(["20".into(), "20:20".into()])
            .all(|name| whole.contains(&name))
    );
    let shards = ["1/3", "2/3", "3/3"].map(|shard| names(shard, 0)).concat();
    assert_eq!((shards.len(), &HashSet::from_iter(shards)), (60, &whole));
    assert_ne!(HashSet::from_iter(names("1/1", 1)), whole);
}

#[test]
fn a_check_that_writes_spoils_no_other_state_unless_it_was_declared_read_only() {
    let mut scribbles = check("! has Q && printf Q 1<> {} && echo Q > \"$HEADCRASH_CONSOLE\"");
    assert!(
        run(&many_writes(3), &scribbles, &Options::default())
            .unwrap()
            .passed
    );
    scribbles.read_only = true;
    assert!(matches!(
        run("0=x", &scribbles, &Options::default()),
        Err(Error::CheckWrote(0))
    ));
}

#[test]
fn a_check_that_cannot_start_is_an_error_and_not_a_finding() {
    let error = run(
        "0=x",
        &Check::new("no-such-checker {}"),
        &Options::default(),
    )
    .unwrap_err();
    assert!(error.to_string().contains("no-such-checker"), "{error}");
    let report = run("0=x", &check("! has x || exit 127"), &Options::default()).unwrap();
    assert_eq!(report.failures[0].check.exit, Exit::Status(127));
}

/// Waits for the process whose id is in `file` to be gone, or to be a zombie.
fn assert_ends(file: &std::path::Path) {
    let stat = format!("/proc/{}/stat", fs::read_to_string(file).unwrap().trim());
    let has_ended = |_| {
        std::thread::sleep(Duration::from_millis(10));
        fs::read_to_string(&stat)
            .ok()
            .is_none_or(|stat| stat.contains(") Z"))
    };
    assert!((0..2000).any(has_ended));
}

#[test]
fn a_check_is_killed_with_all_it_started() {
    let Recorded {
        recording,
        directory,
    } = &record("0=x");
    let at = directory.path().display();
    let one_state = options(1, false);
    let leaves_a_child = Check::new(format!("sleep 600 & echo $! > {at}/pid"));
    assert!(
        explore(recording, &leaves_a_child, &one_state, &Control::default())
            .unwrap()
            .passed
    );
    assert_ends(&directory.path().join("pid"));

    let mut endless = Check::new("yes");
    endless.timeout = Duration::from_millis(50);
    let report = explore(recording, &endless, &one_state, &Control::default()).unwrap();
    assert_eq!(report.failures[0].check.exit, Exit::TimedOut);
    assert!(report.failures[0].check.output.len() <= 8192);

    let control = Control::default();
    let escapes = Check::new(format!(
        "setsid sleep 600 & echo $! > {at}/pid; mktemp > {at}/new; mv {at}/new {at}/made; wait"
    ));
    std::thread::scope(|scope| {
        let exploring = scope.spawn(|| explore(recording, &escapes, &one_state, &control));
        while !directory.path().join("made").exists() && !exploring.is_finished() {
            std::thread::sleep(Duration::from_millis(5));
        }
        control.stop.store(true, Ordering::Relaxed);
        let report = exploring.join().unwrap().unwrap();
        assert!(report.interrupted && !report.passed && report.states.is_empty());
    });
    assert_ends(&directory.path().join("pid"));
    assert!(
        !fs::exists(
            fs::read_to_string(directory.path().join("made"))
                .unwrap()
                .trim()
        )
        .unwrap()
    );
}

#[test]
#[ignore = "needs python3"]
fn guest_text_stays_text_in_junit() {
    let rude = Check::new(
        r#"cat "$HEADCRASH_CONSOLE"; printf '\0\377\033[2J\357\277\277'; ! test -s "$HEADCRASH_CONSOLE""#,
    );
    let report = run("0=x </failure>]]><b>&amp;\"", &rude, &Options::default()).unwrap();
    let texts = crate::xml_texts(&report.junit(), "failure");
    assert!(
        texts.len() == 2 && texts[0].contains("</failure>]]><b>&amp;\"\n"),
        "{texts:?}"
    );
    assert!(!report.to_string().contains('\x1b'));
}
