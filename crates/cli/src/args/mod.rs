//! The options that `run`, `audit`, `crash` and `sweep` share.

mod console;
pub(crate) mod gdb;
mod names;
mod reboot;
mod steps;
mod values;

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use clap::ValueHint;
use clap::builder::{NonEmptyStringValueParser, OsStringValueParser, TypedValueParser};
use headcrash_devices::Quirk;
use headcrash_explore::Waiver;
use headcrash_faults::{Kind, Rule};
use headcrash_runner::{Backend, BootDevice, DiskSpec, Run, Status};
use headcrash_text::Size;

use self::console::ConsoleOptions;
use self::names::Allowed;
use crate::qemu::{self, Machine};

pub(crate) use names::BACKENDS;
pub(crate) use reboot::RebootOptions;
pub(crate) use values::{parse_number, parse_timeout};

const GUEST: &str = "Guest";
const STORAGE: &str = "Disks and faults";
const ENDING: &str = "Passing and failing";
const DEBUGGING: &str = "Debugging";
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

    /// Boot the first disk or the first CD with SeaBIOS [default with --cdrom: cdrom]
    #[arg(long, value_name = "DRIVE", value_parser = names::BOOT_DEVICES, help_heading = GUEST,
          conflicts_with_all = ["kernel", "initrd", "modules", "append"])]
    boot: Option<BootDevice>,

    /// Boot a drive with this SeaBIOS image [default: the one that is installed]
    #[arg(long, value_name = "FILE", help_heading = GUEST,
          conflicts_with_all = ["kernel", "initrd", "modules", "append"])]
    bios: Option<PathBuf>,

    /// The guest's command line
    ///
    /// For the built-in guest it names a workload, then its arguments and key=value settings:
    ///   scan           read every disk and list the unreadable sectors (the default)
    ///   verify         write, sync and read back; a disk with a file system needs overwrite=on
    ///   copy SRC DST   copy a file or tree inside disk 0's ext2 or FAT32 file system
    ///   churn          seeded file operations on disk 0's ext2 file system
    ///   bench          measure
    #[arg(long, value_name = "TEXT", verbatim_doc_comment, allow_hyphen_values = true,
          help_heading = GUEST)]
    append: Option<String>,

    /// Guest RAM [default: 256M]
    #[arg(long, value_name = "SIZE", value_parser = values::parse_memory, help_heading = GUEST)]
    memory: Option<Size>,

    /// The number of CPUs, up to 64 [default: 1]
    #[arg(long, value_name = "N", value_parser = values::parse_cpus, help_heading = GUEST)]
    cpus: Option<usize>,

    /// Give this linear frame buffer to a Multiboot kernel that asks for graphics
    #[arg(long, value_name = "WxH", value_parser = values::parse_resolution, help_heading = GUEST)]
    framebuffer: Option<(u16, u16)>,

    /// Make every register access exit
    #[arg(long, help_heading = GUEST)]
    no_fast_paths: bool,

    /// Jump the clock to the next timer while the guest sleeps [default in sweep and audit]
    #[arg(long, overrides_with = "no_skip_idle", help_heading = GUEST)]
    skip_idle: bool,

    /// Let a sleeping guest wait in real time [default in run and crash]
    #[arg(long, help_heading = GUEST)]
    pub(crate) no_skip_idle: bool,

    /// What runs the guest
    #[arg(long, default_value = "auto", value_parser = BACKENDS, help_heading = GUEST)]
    backend: Backend,

    /// Take the machine from a QEMU command line, which is everything after this
    #[arg(long, value_name = "FLAGS", num_args = 0.., allow_hyphen_values = true, help_heading = GUEST)]
    qemu: Option<Vec<OsString>>,

    /// Attach a disk: PATH[,KEY=VALUE]... or size=64M for a scratch disk; repeatable
    ///
    /// Disks are numbered from 0. Write ,, for a comma in a path. Keys:
    ///   bus=ahci|ide           six AHCI ports (the default) or four IDE places
    ///   port=N                 which of those; default: the first that is free
    ///   readonly               refuse the guest's writes
    ///   snapshot               accept them, and discard them at the end
    ///   format=raw|qcow2       default: qcow2 if both the name and the content say so
    ///   size=SIZE              in place of a path: an empty disk that is not kept
    ///   sector=512n|512e|4kn   logical and physical sector sizes; also 512 or 4096
    ///   model=, serial=        what IDENTIFY reports
    ///   cache=SIZE             the drive's volatile write cache; 0 for none
    ///   write-cache=off        that cache is off until the guest turns it on
    ///   discard=off            TRIM succeeds, and changes nothing
    #[arg(long = "disk", value_name = "DISK", verbatim_doc_comment, help_heading = STORAGE,
          value_hint = ValueHint::FilePath,
          value_parser = OsStringValueParser::new().try_map(|text: OsString| DiskSpec::parse(text)))]
    disks: Vec<DiskSpec>,

    /// Attach a CD-ROM drive: PATH[,bus=ide|ahci][,port=N]; repeatable
    ///
    /// By default it is the IDE secondary master. CD-ROM drives are numbered after the disks.
    #[arg(long = "cdrom", value_name = "ISO", help_heading = STORAGE, value_hint = ValueHint::FilePath,
          value_parser = OsStringValueParser::new().try_map(|text: OsString| DiskSpec::parse_cdrom(text)))]
    cdroms: Vec<DiskSpec>,

    /// Attach a CD-ROM drive with no disc, as in ide.2, unless another drive is there; repeatable
    #[arg(long = "empty-cdrom", value_name = "BUS.PORT", help_heading = STORAGE,
          value_parser = headcrash_runner::parse_place)]
    empty_cdroms: Vec<headcrash_devices::Place>,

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

    /// Count, strike and cut the power only once the console has shown this text
    #[arg(long, value_name = "TEXT", value_parser = NonEmptyStringValueParser::new(),
          allow_hyphen_values = true, help_heading = STORAGE)]
    start_at: Option<String>,

    /// Behave like legal but awkward hardware; repeatable
    #[arg(long = "quirk", value_name = "NAME", value_delimiter = ',', value_parser = names::QUIRKS,
          help_heading = STORAGE)]
    quirks: Vec<Quirk>,

    #[command(flatten)]
    console: ConsoleOptions,

    /// Fail the run if the driver breaks the ATA or AHCI protocol
    #[arg(long, help_heading = ENDING)]
    strict: bool,

    /// Do not fail on this finding; in a sweep or an audit also on a problem, a quirk, `swallowed` or `incomplete`; repeatable
    #[arg(long = "allow", value_name = "NAME", value_delimiter = ',', value_parser = names::allowed(),
          hide_possible_values = true, help_heading = ENDING)]
    allowed: Vec<Allowed>,

    /// Stop the guest after this long, such as 30s, with status 124
    #[arg(long, value_name = "TIME", value_parser = parse_timeout, help_heading = ENDING)]
    timeout: Option<Duration>,

    /// Pass as soon as the console shows this text, and fail if it never does
    #[arg(long, value_name = "TEXT", value_parser = NonEmptyStringValueParser::new(),
          allow_hyphen_values = true, help_heading = ENDING)]
    expect: Option<String>,

    /// Fail, with status 1, if the console shows this text; repeatable
    #[arg(long, value_name = "TEXT", value_parser = NonEmptyStringValueParser::new(),
          allow_hyphen_values = true, help_heading = ENDING)]
    fail_on: Vec<String>,

    /// Fail as a crash, with status 4, if the console shows this text, such as `panic`; repeatable
    #[arg(long, value_name = "TEXT", value_parser = NonEmptyStringValueParser::new(),
          allow_hyphen_values = true, help_heading = ENDING)]
    crash_on: Vec<String>,

    /// The code that the guest writes to port 0xF4 when it passes
    #[arg(long, value_name = "N", default_value_t = 0, value_parser = parse_number::<u32>,
          help_heading = ENDING)]
    success_code: u32,

    /// Another port that ends the run as 0xF4 does
    #[arg(long, value_name = "PORT", value_parser = parse_number::<u16>, help_heading = ENDING)]
    exit_port: Option<u16>,

    /// An ELF file that names the guest's code; repeatable [default: the kernel]
    #[arg(long, value_name = "FILE", help_heading = DEBUGGING)]
    symbols: Vec<PathBuf>,

    /// Write the screen at the end as PNG
    #[arg(long, value_name = "FILE", help_heading = OUTPUT)]
    screenshot: Option<PathBuf>,

    /// Write the outcome as JSON
    #[arg(long, value_name = "FILE", help_heading = OUTPUT)]
    report: Option<PathBuf>,

    /// Write every command and event as JSON lines, for `headcrash view`
    #[arg(long, value_name = "FILE", help_heading = OUTPUT)]
    trace: Option<PathBuf>,

    /// Add each access to a disk controller's registers to the trace
    #[arg(long, help_heading = OUTPUT)]
    trace_registers: bool,

    /// A kernel and its command line, as Cargo passes them to a runner
    #[arg(last = true, value_name = "KERNEL [ARGS]", value_hint = ValueHint::FilePath,
          conflicts_with_all = ["kernel", "bios", "boot"])]
    program: Vec<OsString>,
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
         heal=true|false   noise=true|false   intact=true|false   fill=stale|zeros|N\n  \
         for=TIME   keep=none|all|random   torn=true|false\n\
         Keys that select commands:\n  \
         disk=N   lba=N|A..B   op=read|write|flush|trim|identify|other|any   opcode=N\n  \
         nth=N    after=N      every=N    prob=P    times=N"
    )
}

/// The program as it was called, for it need not be on `PATH`. A link's name would change what
/// the arguments mean.
pub(crate) fn program_name() -> OsString {
    let name = match qemu::link::is_called_as_qemu() {
        true => std::env::current_exe().ok().map(PathBuf::into_os_string),
        false => std::env::args_os().next(),
    };
    name.unwrap_or("headcrash".into())
}

impl RunOptions {
    /// The machine that `--qemu` describes.
    pub(crate) fn qemu_machine(&self) -> Result<Option<Machine>> {
        self.qemu.as_deref().map(Machine::translate).transpose()
    }

    /// Takes the values of `--allow` that name problems of a sweep or an audit.
    pub(crate) fn take_waivers(&mut self) -> Vec<Waiver> {
        let mut waivers = Vec::new();
        self.allowed.retain(|allowed| {
            if let Allowed::Problem(waiver) = allowed {
                waivers.push(*waiver);
            }
            !matches!(allowed, Allowed::Problem(_))
        });
        waivers
    }

    /// Takes `--allow incomplete`. Returns the status for work that is incomplete.
    pub(crate) fn take_incomplete(&mut self) -> Status {
        let taken = self
            .allowed
            .extract_if(.., |it| matches!(it, Allowed::Incomplete));
        match taken.count() {
            0 => Status::Incomplete,
            _ => Status::Passed,
        }
    }

    /// For a command that runs the guest many times.
    pub(crate) fn into_run(self) -> Result<Run> {
        let mut machine = self.qemu_machine()?;
        machine.iter_mut().try_for_each(Machine::do_without_gdb)?;
        self.into_run_on(machine.as_ref())
    }

    /// Our own options add to the machine from QEMU's flags, and outrank those.
    pub(crate) fn into_run_on(self, machine: Option<&Machine>) -> Result<Run> {
        let mut run = machine.map_or_else(Run::default, |machine| machine.run.clone());
        if let Some(note) = machine.and_then(Machine::note) {
            say!("note: {note}");
        }
        run.kernel = self.kernel.or(run.kernel);
        run.append = self.append.or(run.append);
        take_program(&mut run, &self.program)?;
        if run.kernel.is_some() {
            (run.boot, run.bios) = (None, None);
        }
        run.initrd.extend(self.initrd);
        run.modules.extend(self.modules);
        run.boot = self.boot.or(run.boot);
        run.bios = self.bios.or(run.bios);
        run.memory = self.memory.map_or(run.memory, |size| size.0);
        run.cpus = self.cpus.unwrap_or(run.cpus);
        run.framebuffer = self.framebuffer;
        run.fast_paths = !self.no_fast_paths;
        run.skip_idle = self.skip_idle;
        run.backend = self.backend;
        run.disks.extend(self.disks);
        run.cdroms.extend(self.cdroms);
        run.empty_cdroms.extend(self.empty_cdroms);
        run.plans = self.plans;
        run.rules = self.rules;
        run.seed = self.seed;
        run.start_at = self.start_at;
        run.quirks = self.quirks;
        self.console.apply(&mut run);
        run.strict = self.strict;
        for allowed in self.allowed {
            match allowed {
                Allowed::Mistake(mistake) => run.allowed.push(mistake),
                other => bail!(
                    "--allow {} is for `headcrash audit` and `headcrash sweep`; here it takes only a finding's name",
                    (names::allowed().name)(other)
                ),
            }
        }
        run.timeout = self.timeout;
        run.expect = self.expect;
        run.fail_on = self.fail_on;
        run.crash_on = self.crash_on;
        run.success_code = self.success_code;
        run.exit_port = self.exit_port.or(run.exit_port);
        run.symbols = self.symbols;
        run.screenshot = self.screenshot;
        run.report = self.report;
        (run.trace, run.trace_registers) = (self.trace, self.trace_registers);
        run.program = program_name();
        ensure!(
            machine.is_none() || !run.is_built_in(),
            "QEMU's flags name nothing to boot; give -kernel, -hda, -drive or -cdrom"
        );
        Ok(run)
    }
}

/// Turns `-- KERNEL ARGS` into `--kernel`, and more words for `--append`.
fn take_program(run: &mut Run, program: &[OsString]) -> Result<()> {
    let [kernel, arguments @ ..] = program else {
        return Ok(());
    };
    run.kernel = Some(kernel.into());
    for argument in arguments {
        let word = argument.to_str();
        let word = word.with_context(|| format!("the argument {argument:?} is not UTF-8"))?;
        run.append = Some(match run.append.take() {
            Some(earlier) => format!("{earlier} {word}"),
            None => word.to_owned(),
        });
    }
    Ok(())
}
