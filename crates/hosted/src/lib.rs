//! Runs the built-in guest on the device models in one process.
//!
//! The guest's drivers call the devices directly. The clock is simulated, and a seed chooses which
//! task runs next, and on which CPU. So a run repeats exactly and a timeout of seconds takes no time.
//!
//! ```
//! # use std::{ops::ControlFlow, time::Duration};
//! use headcrash_devices::{Bus, Console, DriveConfig, Ending, StorageConfig};
//! use headcrash_disk::Disk;
//! # struct Quiet;
//! # impl Console for Quiet {
//! #     fn write(&mut self, _: Duration, _: &[u8]) -> ControlFlow<()> { ControlFlow::Continue(()) }
//! # }
//!
//! let mut storage = StorageConfig::default();
//! storage.drives.push(DriveConfig::new(Disk::in_memory(1 << 20), Bus::Ahci));
//! storage.rules.push("hang,op=write,nth=3".parse()?);
//! let mut config = headcrash_hosted::Config::default();
//! config.command_line = "verify".into();
//!
//! let outcome = headcrash_hosted::run(config, storage, Box::new(Quiet))?;
//! assert_eq!(outcome.ending, Ending::Exit(0));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod board;
mod memory;
mod wires;

use std::any::Any;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use headcrash_devices::{ConfigError, Console, Ending, Guest, Snapshot, StorageConfig, Summary};
use headcrash_rt::{Executor, Halt, Machine, Order};

use crate::board::Board;

/// What to run. Start from the default and set fields.
#[derive(Clone, Debug)]
pub struct Config {
    /// The guest's command line.
    pub command_line: String,
    /// The guest's RAM, in bytes. As under KVM, half of it holds the cache and other DMA buffers.
    pub memory: u64,
    /// The number of simulated CPUs.
    pub cpus: usize,
    /// Decides the order of the guest's tasks, and the CPU on which each takes its turn.
    pub seed: u64,
    /// Ends the run when the simulated clock, or the processor time used, reaches this.
    pub timeout: Option<Duration>,
    /// Ends the run when set.
    pub stop: Arc<AtomicBool>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            command_line: String::new(),
            memory: 256 << 20,
            cpus: 1,
            seed: 0,
            timeout: None,
            stop: Arc::default(),
        }
    }
}

/// How a run went.
#[derive(Debug)]
pub struct Outcome {
    /// Why it ended. A panic is a crash, and a deadlock is a timeout.
    pub ending: Ending,
    /// Whether it timed out early, because no task could ever run again.
    pub is_deadlocked: bool,
    /// What the devices saw.
    pub summary: Summary,
    /// The devices as the guest left them.
    pub snapshot: Snapshot,
    /// What the guest was doing then.
    pub guest: Guest,
    /// The time on the simulated clock.
    pub elapsed: Duration,
}

/// Why a run could not start.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The disks, rules or quirks do not go together.
    #[error(transparent)]
    Storage(#[from] ConfigError),
    /// There is too little memory for the guest.
    #[error("the built-in guest needs at least {} MiB of memory", memory::LEAST >> 20)]
    TooLittleMemory,
    /// The guest needs a CPU.
    #[error("the built-in guest needs at least one CPU")]
    NoCpu,
    /// The host refused the guest's memory.
    #[error("cannot map the guest's memory: {0}")]
    Mapping(String),
    /// The built-in guest would refuse this command line.
    #[error("{0}")]
    CommandLine(String),
}

/// Runs the built-in guest to its end.
pub fn run(
    config: Config,
    storage: StorageConfig,
    console: Box<dyn Console>,
) -> Result<Outcome, Error> {
    run_guest(config, storage, console, headcrash_workloads::run)
}

/// Runs another guest that is written against [`Machine`]. It returns its exit code.
pub fn run_guest(
    config: Config,
    storage: StorageConfig,
    console: Box<dyn Console>,
    main: impl AsyncFnOnce(Machine, &str) -> u32,
) -> Result<Outcome, Error> {
    let board = Arc::new(Board::new(&config, storage, console)?);
    let mut executor = Executor::new(board.clone(), Order::Seeded(config.seed));
    let machine = Machine {
        platform: board.clone(),
        runtime: executor.runtime(),
    };
    let guest = || executor.block_on(main(machine, &config.command_line));
    let result = panic::catch_unwind(AssertUnwindSafe(guest));
    let is_deadlocked = matches!(result, Ok(Err(Halt::Deadlock)));
    board.end(match result {
        Ok(Ok(code)) => Ending::Exit(code),
        // Only a deadlock halts the executor without the board having ended the run.
        Ok(Err(_)) => Ending::Timeout,
        Err(payload) if board.is_broken() => panic::resume_unwind(payload),
        Err(payload) => Ending::Crash(format!("panic: {}", message(&*payload))),
    });
    drop(executor);
    Ok(board.finish(is_deadlocked))
}

fn message(payload: &dyn Any) -> &str {
    let formatted = payload.downcast_ref::<String>().map(String::as_str);
    let literal = payload.downcast_ref::<&str>().copied();
    formatted.or(literal).unwrap_or("no message")
}
