//! The options that `run`, `crash` and `sweep` share.

mod names;
mod values;

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use clap::ValueHint;
use clap::builder::{NonEmptyStringValueParser, OsStringValueParser, TypedValueParser};
use headcrash_devices::{Mistake, Quirk};
use headcrash_faults::{Kind, Rule};
use headcrash_runner::{Backend, DiskSpec, Run};
use headcrash_text::Size;

pub(crate) use names::BACKENDS;
pub(crate) use values::{parse_number, parse_timeout};

const GUEST: &str = "Guest";
const STORAGE: &str = "Disks and faults";
const ENDING: &str = "Passing and failing";
pub(crate) const OUTPUT: &str = "Output";

/// A machine, its faults, and what makes a run of it pass.
#[derive(Clone, Debug, clap::Args)]
pub(crate) struct RunOptions {
    /// Boot this kernel: Multiboot 1, PVH, ELF64 or bzImage [default: the built-in guest]
    #[arg(long, value_name = "FILE", help_heading = GUEST)]
    kernel: Option<PathBuf>,

    /// The kernel's initial RAM disk, or its first Multiboot module; repeatable
    #[arg(long, value_name = "FILE", help_heading = GUEST)]
    initrd: Vec<PathBuf>,

    /// A Multiboot module, with its own command line after a space; repeatable
    #[arg(long = "module", value_name = "FILE[ ARGS]", value_hint = ValueHint::FilePath,
          help_heading = GUEST)]
    modules: Vec<OsString>,

    /// Run this SeaBIOS image, which boots the first disk
    #[arg(long, value_name = "FILE", help_heading = GUEST,
          conflicts_with_all = ["kernel", "initrd", "modules", "append"])]
    bios: Option<PathBuf>,

    /// The guest's command line
    ///
    /// For the built-in guest it names a workload, then its arguments and key=value settings:
    ///   scan           read every disk and list the unreadable sectors (the default)
    ///   verify         write, sync and read back; OVERWRITES every disk
    ///   copy SRC DST   copy a file or tree inside disk 0's ext2 or FAT32 file system
    ///   churn          seeded file operations on disk 0's ext2 file system
    ///   bench          measure
    #[arg(long, value_name = "TEXT", verbatim_doc_comment, allow_hyphen_values = true,
          help_heading = GUEST)]
    append: Option<String>,

    /// Guest RAM
    #[arg(long, value_name = "SIZE", default_value_t = Size(Run::DEFAULT_MEMORY),
          value_parser = values::parse_memory, help_heading = GUEST)]
    memory: Size,

    /// Add what the guest writes to port 0xE9 to its console
    #[arg(long, help_heading = GUEST)]
    debugcon: bool,

    /// Make every register access exit, so that every driver mistake is seen and located
    #[arg(long, help_heading = GUEST)]
    no_fast_paths: bool,

    /// What runs the guest
    #[arg(long, default_value = "auto", value_parser = BACKENDS, help_heading = GUEST)]
    backend: Backend,

    /// Attach a disk: PATH[,KEY=VALUE]... or size=64M for a scratch disk; repeatable
    ///
    /// Disks are numbered from 0. Write ,, for a comma in a path. Keys:
    ///   bus=ahci|ide           six AHCI ports (the default) or four IDE places
    ///   readonly               refuse the guest's writes
    ///   snapshot               accept them, and discard them at the end
    ///   format=raw|qcow2       default: qcow2 if both the name and the content say so
    ///   size=SIZE              in place of a path: an empty disk that is not kept
    ///   sector=512n|512e|4kn   logical and physical sector sizes; also 512 or 4096
    ///   model=, serial=        what IDENTIFY reports
    ///   cache=SIZE             the drive's volatile write cache
    #[arg(long = "disk", value_name = "DISK", verbatim_doc_comment, help_heading = STORAGE,
          value_hint = ValueHint::FilePath,
          value_parser = OsStringValueParser::new().try_map(|text: OsString| DiskSpec::parse(text)))]
    disks: Vec<DiskSpec>,

    #[arg(long = "fault", value_name = "RULE", help = FAULT, long_help = fault_help(),
          help_heading = STORAGE)]
    rules: Vec<Rule>,

    /// Read fault rules from a TOML plan of [[fault]] tables; repeatable
    #[arg(long = "faults", value_name = "FILE", help_heading = STORAGE)]
    plans: Vec<PathBuf>,

    /// The seed of every random choice
    #[arg(long, value_name = "N", default_value_t = 0, value_parser = parse_number::<u64>,
          help_heading = STORAGE)]
    seed: u64,

    /// Behave like legal but awkward hardware; repeatable
    #[arg(long = "quirk", value_name = "NAME", value_delimiter = ',', value_parser = names::QUIRKS,
          help_heading = STORAGE)]
    quirks: Vec<Quirk>,

    /// Fail the run if the driver breaks the ATA or AHCI protocol
    #[arg(long, help_heading = ENDING)]
    strict: bool,

    /// Neither print nor fail on the finding of this name; repeatable
    #[arg(long = "allow", value_name = "NAME", value_delimiter = ',', value_parser = names::MISTAKES,
          hide_possible_values = true, help_heading = ENDING)]
    allowed: Vec<Mistake>,

    /// Stop the guest after this long, such as 30s, with status 124
    #[arg(long, value_name = "TIME", value_parser = parse_timeout, help_heading = ENDING)]
    timeout: Option<Duration>,

    /// Pass as soon as the console shows this text, and fail if it never does
    #[arg(long, value_name = "TEXT", value_parser = NonEmptyStringValueParser::new(),
          allow_hyphen_values = true, help_heading = ENDING)]
    expect: Option<String>,

    /// The code that the guest writes to port 0xF4 when it passes
    #[arg(long, value_name = "N", default_value_t = 0, value_parser = parse_number::<u32>,
          help_heading = ENDING)]
    success_code: u32,

    /// Print the VGA text screen at the end, and let --expect match it
    #[arg(long, help_heading = OUTPUT)]
    screen: bool,

    /// Write the outcome as JSON
    #[arg(long, value_name = "FILE", help_heading = OUTPUT)]
    report: Option<PathBuf>,

    /// Write every command and event as JSON lines, for `headcrash view`
    #[arg(long, value_name = "FILE", help_heading = OUTPUT)]
    trace: Option<PathBuf>,
}

const FAULT: &str = "Inject a fault: KIND[,KEY=VALUE]..., such as unc,lba=1003; repeatable";

fn fault_help() -> String {
    let row = |kind: &Kind| {
        let keys = String::from_iter(kind.keys().iter().map(|key| format!("[,{key}=]")));
        format!(
            "  {:<28}{}\n",
            format!("{}{keys}", kind.name()),
            kind.description()
        )
    };
    let kinds = String::from_iter(Kind::ALL.iter().map(row));
    format!(
        "{FAULT}\n\nKinds:\n{kinds}Their settings:\n  \
         heal=true|false   for=TIME   keep=none|all|random   torn=true|false\n\
         Keys that select commands:\n  \
         disk=N   lba=N|A..B   op=read|write|flush|trim|identify|other|any\n  \
         nth=N    after=N      every=N    prob=P    times=N"
    )
}

/// The program as it was called, for it need not be on `PATH`.
pub(crate) fn program_name() -> OsString {
    std::env::args_os().next().unwrap_or("headcrash".into())
}

impl RunOptions {
    pub(crate) fn into_run(self) -> Run {
        let mut run = Run::default();
        run.kernel = self.kernel;
        run.initrd = self.initrd;
        run.modules = self.modules;
        run.bios = self.bios;
        run.append = self.append;
        run.memory = self.memory.0;
        run.debugcon = self.debugcon;
        run.fast_paths = !self.no_fast_paths;
        run.backend = self.backend;
        run.disks = self.disks;
        run.plans = self.plans;
        run.rules = self.rules;
        run.seed = self.seed;
        run.quirks = self.quirks;
        run.strict = self.strict;
        run.allowed = self.allowed;
        run.timeout = self.timeout;
        run.expect = self.expect;
        run.success_code = self.success_code;
        run.screen = self.screen;
        run.report = self.report;
        run.trace = self.trace;
        run.program = program_name();
        run
    }
}
