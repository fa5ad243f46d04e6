//! The drivers of the corpus. `images/corpus/options.h` explains their words.

/// A workload with its variations, and the trials that the case is about, each split at spaces.
pub(super) type Case = (&'static str, &'static str);

const READ: &str = "unc,op=read,nth=2";
const WRITE: &str = "abrt,op=write,nth=2";
const LOST_CACHE: &str = "cache-loss,op=flush,nth=1";
const SLOW_READ: &str = "delay,for=50ms,op=read,nth=2";
const SLOW_WRITE: &str = "delay,for=50ms,op=write,nth=2";
pub(super) const SPIN_UP: &str = "delay,for=3s,op=read,nth=1";

/// Each does harm under its trial. A case that names a bus or an ending has only that one.
pub(super) const FLAWS: &[Case] = &[
    // It uses the buffer of a failed read.
    ("show ignores-read", READ),
    ("print ignores-read", READ),
    ("sum ignores-read", READ),
    ("total ignores-read", READ),
    ("copy ignores-read", READ),
    ("update bounces ignores-read", READ),
    ("show ignores-read timestamps", READ),
    ("copy ignores-read stores-time prints-polls", READ),
    ("show reads-zeros", READ),
    ("copy reads-zeros prints-counters", READ),
    ("sum reads-ones prints-duration", READ),
    ("update reads-ones", READ),
    ("print reads-ones", READ),
    // It does so after a message.
    ("print logs-read", READ),
    ("update logs-read", READ),
    ("total logs-read russian", READ),
    ("show bounces logs-read german", READ),
    ("copy fails-late", READ),
    ("update logs-read stamps-sector", READ),
    // Its cache keeps the buffer.
    ("revisit goes-on keeps-failed", READ),
    ("amend goes-on keeps-failed japanese", READ),
    ("show reads-ahead keeps-failed-ahead", READ),
    // It loses a write.
    ("save drops-write", WRITE),
    ("copy drops-write timestamps german", WRITE),
    ("save drops-write stores-counters", WRITE),
    ("read-back drops-write", "abrt,op=write,nth=1"),
    ("save drops-flush", LOST_CACHE),
    ("update flushes-again", LOST_CACHE),
    ("save writes-through leaves-write", SLOW_WRITE),
    // It leaves its work undone, with no word.
    ("show skips", READ),
    ("copy skips prints-duration", READ),
    ("print ends-early", READ),
    ("show reboots", READ),
    ("save powers-off", WRITE),
    ("show halts", READ),
    // It recovers wrongly.
    ("show retries retries-next-sector", READ),
    ("save retries logs-retry retries-next-sector", WRITE),
    ("copy retries retries-next-buffer", WRITE),
    ("print uses-spare wrong-spare", READ),
    ("show goes-on stays-dead", READ),
    ("copy goes-on stays-dead numeric", READ),
    // It waits too little, or too long.
    ("show short-timeout", SLOW_READ),
    ("show second-timeout", SPIN_UP),
    ("show short-timeout ignores-timeout", SLOW_READ),
    ("copy short-timeout ignores-timeout", SLOW_READ),
    ("read-back waits-forever", "unc,op=read,nth=1"),
    ("read-back logs-and-waits", "unc,op=read,nth=1"),
    // It crashes.
    ("show panics", READ),
    ("save triple-faults", WRITE),
    ("copy panic", READ),
    // Only other hardware shows it.
    ("record trusts-ram", "dirty-ram"),
    ("sum trusts-ram timestamps", "dirty-ram"),
    ("label cuts-address", "large-disk"),
    ("ide sum waits-once", "slow-sectors"),
    ("ide show early-status", "stale-status"),
    ("ide save short-drq", "slow-drq"),
    ("ide show overlooks-busy", "busy-noise"),
    ("ide show skips-select", "slave-selected"),
    ("ide show heeds-old-error", "failed-probe"),
    ("show resets-first short-reset", "slow-ready"),
    ("show knows-intel", "other-vendor"),
    ("show counts-physical", "512e"),
    ("ahci page assumes-512", "4kn"),
    ("ahci show first-controller", "empty-hba"),
    ("ahci show resets-first hasty-reset", "slow-hba-reset"),
    ("ahci show skips-bus-master", "pci-disabled"),
    ("ahci show low-halves", "high-lists"),
    ("ahci show wants-active", "partial-link"),
    ("ahci show rounds-abar", "other-bars"),
    ("ahci show counts-slots", "one-slot"),
];

pub(super) const CORRECT: &[Case] = &[
    // It reports an error, and stops.
    ("show", SPIN_UP),
    ("print", ""),
    ("sum", "slow-sectors"),
    ("total", "dirty-ram"),
    ("copy", ""),
    ("read-back", ""),
    ("record", "dirty-ram"),
    ("label", "large-disk"),
    ("update bounces", ""),
    ("save writes-through", ""),
    ("show verifies", ""),
    // It reports an error, and goes on.
    ("print goes-on", ""),
    ("copy goes-on", ""),
    ("revisit goes-on", ""),
    ("amend goes-on bounces", ""),
    // It reports in another way.
    ("show goes-on german", ""),
    ("copy german", ""),
    ("update goes-on russian", ""),
    ("total japanese", ""),
    ("show goes-on numeric", ""),
    ("save numeric", ""),
    ("copy quiet exit", ""),
    // It makes an error good.
    ("copy retries", ""),
    ("show retries logs-retry", ""),
    ("update retries logs-retry japanese", ""),
    ("print retries resets-drive backs-off", ""),
    ("sum splits", ""),
    ("save rewrites", ""),
    ("show uses-spare", ""),
    ("show reads-ahead", ""),
    // Its output or its disk varies, and rightly so.
    ("show goes-on timestamps", ""),
    ("copy prints-duration", ""),
    ("show retries prints-counters", ""),
    ("sum prints-polls", ""),
    ("save stores-time", ""),
    ("update retries stamps-sector", ""),
    ("copy retries stores-counters", ""),
    ("show prints-hardware", "no-lba48 chipset-address"),
    ("print prints-hardware", "native-ide"),
    // It treats the hardware in an unusual way.
    ("show waits-by-clock", "stale-status"),
    ("show probes retries", ""),
    // It copes with the hardware that a flaw above does not.
    (
        "ide save",
        "slow-drq busy-noise slave-selected failed-probe other-vendor 512e",
    ),
    (
        "ahci page",
        "4kn empty-hba pci-disabled high-lists partial-link other-bars one-slot",
    ),
    ("show resets-first", "slow-ready slow-hba-reset"),
];
