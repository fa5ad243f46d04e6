//! Makes sure that no temporary file and no process of a check outlives the work, even if this
//! process is killed.
//!
//! A process can leave its group, its session and its parent, and can clear its environment. It
//! keeps its resource limits, and anyone may read those. So each check gets a number of its own as
//! its limit on file locks, which Linux does not enforce, and all that it starts inherits that mark.

use std::collections::BTreeSet;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU64, Ordering};
use std::{fs, io};

use rustix::process::{Pid, Resource, Rlimit, Signal, getrlimit, kill_process, prlimit};
use tempfile::TempDir;

/// A mark is a random number of nine digits, followed by nine digits that count the checks.
const NINE_DIGITS: u64 = 1_000_000_000;

/// The watchdog waits for the end of its input, which comes however we end. `$1` is the first half of
/// the marks, and `$2` the folder. A killed process stays listed until it is reaped, so the loop ends when
/// the list no longer grows.
const WATCHDOG: &str = r#"
trap '' HUP INT TERM PIPE
PATH=$PATH:/usr/bin:/bin
read -r _
seen=' ' more=yes
while [ "$more" ]; do
    more=
    for file in $(grep -lsE "^Max file locks +$1[0-9]{9} " /proc/[0-9]*/limits); do
        pid=${file#/proc/} && pid=${pid%/limits}
        case $seen in *" $pid "*) ;; *) kill -KILL "$pid"; seen="$seen$pid " more=yes ;; esac
    done
done
rm -rf -- "$2"
"#;

/// A private folder in `$TMPDIR`, and a watchdog that removes it and ends the marked processes.
#[derive(Debug)]
pub(crate) struct Cleanup {
    folder: TempDir,
    next_mark: AtomicU64,
    watchdog: Child,
}

impl Cleanup {
    pub(crate) fn new() -> io::Result<Self> {
        let folder = tempfile::Builder::new()
            .prefix("headcrash-")
            .permissions(PermissionsExt::from_mode(0o700))
            .tempdir()?;
        let id = fastrand::u64(NINE_DIGITS / 10..NINE_DIGITS);
        // Its messages go to a pipe with no reader, since a sandbox may have no `/dev/null`.
        let (_, unread) = io::pipe()?;
        let watchdog = Command::new("/bin/sh")
            .args(["-c", WATCHDOG, "headcrash-cleanup", &id.to_string()])
            .arg(folder.path())
            .stdin(Stdio::piped())
            .stdout(unread.try_clone()?)
            .stderr(unread)
            // A signal to our group must not reach it.
            .process_group(0)
            .spawn()
            .map_err(|cause| io::Error::new(cause.kind(), format!("/bin/sh: {cause}")))?;
        Ok(Self {
            folder,
            next_mark: (id * NINE_DIGITS).into(),
            watchdog,
        })
    }

    pub(crate) fn folder(&self) -> &Path {
        self.folder.path()
    }

    /// Marks a process that has not started any other yet.
    pub(crate) fn mark(&self, first: Pid) -> Marked {
        let mark = self.next_mark.fetch_add(1, Ordering::Relaxed);
        let limit = Rlimit {
            current: Some(mark),
            ..getrlimit(Resource::Locks)
        };
        // Under a lower hard limit, only the check's process group can be ended.
        let _ = prlimit(Some(first), Resource::Locks, limit);
        Marked { first, mark }
    }
}

impl Drop for Cleanup {
    fn drop(&mut self) {
        // Waiting closes its input first.
        let _ = self.watchdog.wait();
    }
}

/// A process and all that it has started.
pub(crate) struct Marked {
    first: Pid,
    mark: u64,
}

impl Marked {
    pub(crate) fn kill(&self) {
        let mut seen = BTreeSet::new();
        loop {
            let mut found = self.younger_processes();
            found.retain(|&pid| seen.insert(pid) && self.is_on(pid));
            if found.is_empty() {
                return;
            }
            for pid in found
                .into_iter()
                .filter_map(|pid| Pid::from_raw(pid.cast_signed()))
            {
                let _ = kill_process(pid, Signal::KILL);
            }
        }
    }

    /// Reading every process's limits would cost more than a quick check does. Ids are given out in
    /// a cycle, and the watchdog finds any process that a whole turn of it hides here.
    fn younger_processes(&self) -> Vec<u32> {
        let load = fs::read_to_string("/proc/loadavg").unwrap_or_default();
        let latest = load
            .split_whitespace()
            .last()
            .and_then(|it| it.parse().ok());
        let age = |pid: u32| pid.wrapping_sub(self.first.as_raw_pid().cast_unsigned());
        let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
        let pids = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
        Vec::from_iter(pids.filter(|&pid| age(pid) <= latest.map_or(u32::MAX, age)))
    }

    fn is_on(&self, pid: u32) -> bool {
        let limits = fs::read_to_string(format!("/proc/{pid}/limits")).unwrap_or_default();
        limits.contains(&format!(" {} ", self.mark))
    }
}
