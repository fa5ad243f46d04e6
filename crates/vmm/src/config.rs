//! What goes into a run, and what comes out.

use std::fs::File;
use std::sync::{Arc, Mutex};
use std::task::Waker;
use std::time::Duration;

use headcrash_devices::{Ending, Guest, Origin, Snapshot, Summary};

use crate::sync::lock;
use crate::{Boot, Gdb, Picture, Symbols};

/// A machine, apart from its disks.
#[derive(Debug)]
pub struct Config {
    /// What the machine starts.
    pub boot: Boot,
    /// Bytes of RAM. Whatever exceeds 3 GiB lies above 4 GiB.
    pub memory: u64,
    /// The number of vCPUs, up to [`Config::MAX_CPUS`]. With several, there are no fast paths, and
    /// no guest is proven stuck.
    pub cpus: usize,
    /// Ends the run as [`Ending::Timeout`], even if the guest spins. One that can never wake from
    /// a halt ends so at once.
    pub timeout: Option<Duration>,
    /// Ends the run from another thread.
    pub stop: Stop,
    /// What is typed for the guest: a terminal, a pipe or a file.
    pub input: Option<File>,
    /// Whether writes to port E9h, and the BIOS's log on port 402h, reach the console too.
    pub debug_console: bool,
    /// Whether port E9h does, even without that.
    pub port_e9: bool,
    /// Whether a busy driver's register accesses may avoid exits, where KVM can do that.
    pub fast_paths: bool,
    /// Whether they may do so only where no driver mistake, and no mistake's place, can be missed.
    pub sees_every_mistake: bool,
    /// Whether the guest stands still while the host reads or writes an image. The host's speed
    /// then never shows in a register.
    pub waits_for_host: bool,
    /// Which drive a BIOS tries first. It falls back on the other.
    pub boot_device: BootDevice,
    /// COM1 to COM4.
    pub serial: [Line; 4],
    /// Whether input goes to the PS/2 keyboard, and not to a serial port.
    pub keyboard: bool,
    /// Whether what appears on the text screen is output too.
    pub live_screen: bool,
    /// The width and height that a Multiboot kernel gets if it asks for graphics.
    pub frame_buffer: Option<(u16, u16)>,
    /// Whether the outcome has a picture of the screen.
    pub takes_picture: bool,
    /// A port that ends the run as F4h does.
    pub exit_port: Option<u16>,
    /// Whether the clock jumps to the next timer while the guest is halted. The timeout and every
    /// reported time are by that clock. See [`time_control`](crate::time_control).
    pub skips_idle: bool,
    /// Whether a guest that is proven to loop or to sleep for ever times out at once.
    pub ends_when_stuck: bool,
    /// A guest that waits for what the disks will never give times out once it has neither printed
    /// nor given a command for this long.
    pub patience: Option<Duration>,
    /// What names the guest's code in backtraces.
    pub symbols: Symbols,
    /// A port for GDB. With one, there are no fast paths, and no guest is proven stuck.
    pub gdb: Option<Gdb>,
    /// How far the machine's date is ahead of the host's.
    pub date_ahead: Duration,
    /// Whether the operator is offered checkpoints. Each disk must be prepared for that.
    pub takes_checkpoints: bool,
    /// Whether each command's record tells its call stack from others. That needs `sees_every_mistake`.
    pub tells_callers_apart: bool,
}

/// What a BIOS boots.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum BootDevice {
    /// The first hard disk.
    #[default]
    Disk,
    /// The first CD-ROM drive.
    Cdrom,
}

impl BootDevice {
    /// Its name on the command line.
    pub fn name(self) -> &'static str {
        match self {
            BootDevice::Disk => "disk",
            BootDevice::Cdrom => "cdrom",
        }
    }
}

/// How a serial port is connected.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Line {
    /// The machine has no such port.
    Absent,
    /// It gets no input.
    Output,
    /// It gets input, if the guest reads it.
    Console,
}

impl Line {
    pub(crate) const DEFAULTS: [Line; 4] =
        [Line::Console, Line::Absent, Line::Absent, Line::Absent];
}

impl Config {
    /// The most vCPUs that a machine can have.
    pub const MAX_CPUS: usize = 64;

    /// A machine with one vCPU, 256 MiB, no timeout and no input.
    pub fn new(boot: Boot) -> Config {
        Config {
            boot,
            memory: 256 << 20,
            cpus: 1,
            timeout: None,
            stop: Stop::default(),
            input: None,
            debug_console: false,
            port_e9: false,
            fast_paths: true,
            sees_every_mistake: false,
            waits_for_host: false,
            boot_device: BootDevice::Disk,
            serial: Line::DEFAULTS,
            keyboard: false,
            live_screen: false,
            frame_buffer: None,
            takes_picture: false,
            exit_port: None,
            skips_idle: false,
            ends_when_stuck: false,
            patience: None,
            symbols: Symbols::default(),
            gdb: None,
            date_ahead: Duration::ZERO,
            takes_checkpoints: false,
            tells_callers_apart: false,
        }
    }
}

/// A handle that ends one run at a time. Its clones share one request.
#[derive(Clone, Debug, Default)]
pub struct Stop(Arc<Mutex<StopState>>);

#[derive(Debug, Default)]
struct StopState {
    requested: bool,
    run: Option<Waker>,
}

impl Stop {
    /// Ends the run as [`Ending::Stopped`]: at once, or as soon as it starts.
    pub fn request(&self) {
        let mut state = lock(&self.0);
        state.requested = true;
        if let Some(run) = state.run.take() {
            run.wake();
        }
    }

    pub(crate) fn is_requested(&self) -> bool {
        lock(&self.0).requested
    }

    /// Whether a stop was requested. If not, a later request wakes `run`.
    pub(crate) fn poll(&self, run: &Waker) -> bool {
        let mut state = lock(&self.0);
        state.run = Some(run.clone());
        state.requested
    }
}

/// How a run went.
#[derive(Debug)]
pub struct Outcome {
    /// What ended it. A crash carries its cause and the registers, on several lines.
    pub ending: Ending,
    /// What the disks saw.
    pub summary: Summary,
    /// From the start of the machine to its end.
    pub elapsed: Duration,
    /// How often the guest left KVM.
    pub exits: Exits,
    /// The VGA text screen, without trailing blanks. Empty if it shows nothing.
    pub screen: String,
    /// What may explain a failure: where a guest was when time ran out, and this host's limits.
    pub notes: Vec<String>,
    /// Why it timed out early, if it did.
    pub early_end: Option<EarlyEnd>,
    /// At a timeout, every started CPU was jumping to itself, or had halted with interrupts off.
    pub is_parked: bool,
    /// The crash that ended the run was a triple fault.
    pub is_triple_fault: bool,
    /// The disks as the guest left them.
    pub snapshot: Snapshot,
    /// What the guest was doing then.
    pub guest: Guest,
    /// How much of `elapsed` the host took from the guest: the process was stopped, or the first
    /// vCPU waited for a core. It does not count towards the timeout.
    pub stolen: Duration,
    /// The input that the guest has read, up to 16 MiB of it.
    pub input_read: Vec<u8>,
    /// The screen, if that was asked for and its mode can be drawn.
    pub picture: Option<Picture>,
    /// How much of `elapsed` the clock jumped over.
    pub skipped: Duration,
    /// Who issued the first command that a fault struck. It is known only with
    /// [`Config::sees_every_mistake`].
    pub first_fault: Option<Origin>,
    /// Where each vCPU that had started was at the end.
    pub last_places: Vec<Origin>,
    /// Whether anything came from [`Config::input`], read or not.
    pub had_input: bool,
}

/// Why a run has timed out before its time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EarlyEnd {
    /// The guest had halted with interrupts off.
    InterruptsOff,
    /// It had halted, and nothing could interrupt it.
    NothingWakes,
    /// It was proven to loop for ever.
    EndlessLoop,
    /// [`Config::patience`] ran out. That proves nothing.
    NoProgress(Duration),
}

/// Guest accesses that left KVM for the VMM.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize)]
pub struct Exits {
    /// For an I/O port.
    pub port: u64,
    /// For an address outside RAM.
    pub mmio: u64,
}
