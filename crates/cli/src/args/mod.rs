//! The options that `run`, `crash` and `sweep` share.

mod disk;
mod names;
mod values;

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::builder::{NonEmptyStringValueParser, OsStringValueParser, TypedValueParser};
use clap::{ValueEnum, ValueHint};
use headcrash_devices::{Mistake, Quirk};
use headcrash_disk::Disk;
use headcrash_faults::Rule;
use headcrash_text::format_duration;

use crate::shell::CommandLine;

pub(crate) use disk::{DiskSpec, Medium};
pub(crate) use values::{Size, parse_number, parse_timeout};

const DEFAULT_MEMORY: Size = Size(256 << 20);

const GUEST: &str = "Guest";
const STORAGE: &str = "Disks and faults";
const ENDING: &str = "Passing and failing";
pub(crate) const OUTPUT: &str = "Output";

/// A machine, its faults, and what makes a run of it pass.
#[derive(Clone, Debug, clap::Args)]
pub(crate) struct RunOptions {
    /// Boot this kernel: Multiboot 1, PVH, ELF64 or bzImage [default: the built-in guest]
    #[arg(long, value_name = "FILE", help_heading = GUEST)]
    pub(crate) kernel: Option<PathBuf>,

    /// The kernel's initial RAM disk, or its first Multiboot module; repeatable
    #[arg(long, value_name = "FILE", help_heading = GUEST)]
    pub(crate) initrd: Vec<PathBuf>,

    /// A Multiboot module, with its own command line after a space; repeatable
    #[arg(long = "module", value_name = "FILE[ ARGS]", value_hint = ValueHint::FilePath,
          help_heading = GUEST)]
    pub(crate) modules: Vec<OsString>,

    /// Run this SeaBIOS image, which boots the first disk
    #[arg(long, value_name = "FILE", help_heading = GUEST,
          conflicts_with_all = ["kernel", "initrd", "modules", "append"])]
    pub(crate) bios: Option<PathBuf>,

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
    pub(crate) append: Option<String>,

    /// Guest RAM
    #[arg(long, value_name = "SIZE", default_value_t = DEFAULT_MEMORY,
          value_parser = values::parse_memory, help_heading = GUEST)]
    pub(crate) memory: Size,

    /// Add what the guest writes to port 0xE9 to its console
    #[arg(long, help_heading = GUEST)]
    pub(crate) debugcon: bool,

    /// Make every register access exit, so that every driver mistake is seen and located
    #[arg(long, help_heading = GUEST)]
    pub(crate) no_fast_paths: bool,

    /// What runs the guest
    #[arg(long, value_enum, default_value_t, ignore_case = true, help_heading = GUEST)]
    pub(crate) backend: Backend,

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
          value_parser = OsStringValueParser::new().try_map(DiskSpec::parse))]
    pub(crate) disks: Vec<DiskSpec>,

    /// Inject a fault: KIND[,KEY=VALUE]..., such as unc,lba=1003; repeatable
    ///
    /// Kinds:
    ///   unc[,heal=false]                 unreadable sectors, until they are written
    ///   idnf, abrt, icrc, device-fault   that error or status bit
    ///   hang                             no completion until a reset
    ///   delay,for=TIME                   a late completion
    ///   lost-irq, spurious-irq           an interrupt too few, or too many
    ///   link-drop, unplug[,for=TIME]     the link resets; the drive goes, and may return
    ///   bit-flip, lost-write, misdirected-write, ignore-flush
    ///                                    success, and the wrong data
    ///   power-cut[,keep=none|all|random][,torn]
    ///                                    the machine stops, and unflushed writes are at risk
    /// Keys that select commands:
    ///   disk=N   lba=N|A..B   op=read|write|flush|trim|identify|other|any
    ///   nth=N    after=N      every=N    prob=P    times=N
    #[arg(long = "fault", value_name = "RULE", verbatim_doc_comment, help_heading = STORAGE)]
    pub(crate) rules: Vec<Rule>,

    /// Read fault rules from a TOML plan of [[fault]] tables; repeatable
    #[arg(long = "faults", value_name = "FILE", help_heading = STORAGE)]
    pub(crate) plans: Vec<PathBuf>,

    /// The seed of every random choice
    #[arg(long, value_name = "N", default_value_t = 0, value_parser = parse_number::<u64>,
          help_heading = STORAGE)]
    pub(crate) seed: u64,

    /// Behave like legal but awkward hardware; repeatable
    #[arg(long = "quirk", value_name = "NAME", value_delimiter = ',', value_parser = names::QUIRKS,
          help_heading = STORAGE)]
    pub(crate) quirks: Vec<Quirk>,

    /// Fail the run if the driver breaks the ATA or AHCI protocol
    #[arg(long, help_heading = ENDING)]
    pub(crate) strict: bool,

    /// Neither print nor fail on the finding of this name; repeatable
    #[arg(long = "allow", value_name = "NAME", value_delimiter = ',', value_parser = names::MISTAKES,
          hide_possible_values = true, help_heading = ENDING)]
    pub(crate) allowed: Vec<Mistake>,

    /// Stop the guest after this long, such as 30s, with status 124
    #[arg(long, value_name = "TIME", value_parser = parse_timeout, help_heading = ENDING)]
    pub(crate) timeout: Option<Duration>,

    /// Pass as soon as the console shows this text, and fail if it never does
    #[arg(long, value_name = "TEXT", value_parser = NonEmptyStringValueParser::new(),
          allow_hyphen_values = true, help_heading = ENDING)]
    pub(crate) expect: Option<String>,

    /// The code that the guest writes to port 0xF4 when it passes
    #[arg(long, value_name = "N", default_value_t = 0, value_parser = parse_number::<u32>,
          help_heading = ENDING)]
    pub(crate) success_code: u32,

    /// Write the outcome as JSON
    #[arg(long, value_name = "FILE", help_heading = OUTPUT)]
    pub(crate) report: Option<PathBuf>,

    /// Write every command and event as JSON lines, for `headcrash view`
    #[arg(long, value_name = "FILE", help_heading = OUTPUT)]
    pub(crate) trace: Option<PathBuf>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Backend {
    /// KVM if it can be used; otherwise the built-in guest runs hosted
    #[default]
    Auto,
    /// A virtual machine
    Kvm,
    /// The built-in guest in this process, on a simulated clock: exactly repeatable
    Hosted,
}

impl Backend {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Backend::Auto => "auto",
            Backend::Kvm => "kvm",
            Backend::Hosted => "hosted",
        }
    }
}

impl RunOptions {
    pub(crate) fn is_built_in(&self) -> bool {
        self.kernel.is_none() && self.bios.is_none()
    }

    /// Every file that a run reads, given its opened disks, which know their backing files.
    pub(crate) fn inputs<'a>(&self, disks: impl IntoIterator<Item = &'a Disk>) -> Vec<PathBuf> {
        let boot = [&self.kernel, &self.bios].into_iter().flatten();
        boot.chain(&self.initrd)
            .chain(&self.plans)
            .cloned()
            .chain(self.modules.iter().map(|module| module_path(module)))
            .chain(disks.into_iter().flat_map(|disk| disk.files().to_vec()))
            .collect()
    }

    /// The command that gives these options again, less the output files.
    pub(crate) fn command_line(&self, subcommand: &str) -> CommandLine {
        let mut line = CommandLine::new(subcommand);
        let memory = (self.memory != DEFAULT_MEMORY).then(|| self.memory.to_string());
        let backend = (self.backend != Backend::Auto).then(|| self.backend.name());
        let success_code = (self.success_code != 0).then(|| self.success_code.to_string());
        line.options("--kernel", &self.kernel)
            .options("--initrd", &self.initrd)
            .options("--module", &self.modules)
            .options("--bios", &self.bios)
            .options("--append", &self.append)
            .options("--memory", memory)
            .options("--backend", backend)
            .options("--disk", self.disks.iter().map(DiskSpec::to_argument))
            .options("--faults", &self.plans)
            .options("--fault", self.rules.iter().map(Rule::to_string))
            .option("--seed", self.seed.to_string())
            .options("--quirk", self.quirks.iter().map(|quirk| quirk.name()))
            .options("--allow", self.allowed.iter().map(|mistake| mistake.name()))
            .options("--timeout", self.timeout.map(format_duration))
            .options("--expect", &self.expect)
            .options("--success-code", success_code);
        for (switch, is_on) in [
            ("--debugcon", self.debugcon),
            ("--no-fast-paths", self.no_fast_paths),
            ("--strict", self.strict),
        ] {
            if is_on {
                line.word(switch);
            }
        }
        line
    }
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
