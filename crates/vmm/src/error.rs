//! Why a machine could not start. Each message says what to do.

use std::io;

use headcrash_devices::ConfigError;

/// Why a machine could not start.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// This user cannot make a virtual machine here.
    #[error("{problem}; {remedy}")]
    KvmUnavailable {
        /// What went wrong.
        problem: String,
        /// How to mend it.
        remedy: &'static str,
    },
    /// The kernel or BIOS cannot be loaded.
    #[error("cannot boot {name}: {problem}")]
    Boot {
        /// The file's name.
        name: String,
        /// What is wrong with it.
        problem: BootError,
    },
    /// The machine cannot have this much RAM.
    #[error("cannot give the guest {bytes} bytes of memory: {problem}; change --memory")]
    Memory {
        /// What was asked for.
        bytes: u64,
        /// Why not.
        problem: String,
    },
    /// The disks or fault rules are at fault.
    #[error(transparent)]
    Storage(#[from] ConfigError),
    /// The card has no room for a frame buffer of this size.
    #[error(
        "cannot give the guest a frame buffer of {0}x{1}: it takes from 1 to 4,194,304 pixels, with at most 8,192 in a row"
    )]
    FrameBuffer(u16, u16),
    /// The machine cannot have this many CPUs.
    #[error("cannot give the guest {0} CPUs: the machine takes from 1 to {max}", max = crate::Config::MAX_CPUS)]
    Cpus(usize),
    /// The port for GDB cannot be opened.
    #[error(
        "cannot listen for GDB on 127.0.0.1:{port}: {cause}; choose another port, or 0 for any"
    )]
    GdbPort {
        /// The port.
        port: u16,
        /// What the host said.
        cause: io::Error,
    },
    /// A system call failed.
    #[error("cannot {action}: {cause}")]
    Host {
        /// What was being done.
        action: &'static str,
        /// What the host said.
        cause: io::Error,
    },
}

/// What is wrong with a kernel or BIOS.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum BootError {
    /// It is in no format that the machine boots.
    #[error("{0}")]
    Unsupported(&'static str),
    /// It is in a known format, and breaks that format's rules.
    #[error("{0}; the file is damaged or was linked wrongly")]
    Malformed(&'static str),
    /// Its Multiboot header demands something that is not defined.
    #[error("its Multiboot header requires unknown features (flags {0:#x})")]
    UnknownFlags(u32),
    /// It does not fit.
    #[error("it needs at least {} MiB of memory; raise --memory", .needed.div_ceil(1 << 20))]
    TooLittleMemory {
        /// In bytes.
        needed: u64,
    },
    /// It asks to be loaded where no machine has RAM.
    #[error(
        "it asks to be loaded at physical address {0:#x}, which is not RAM; \
         link it between 1 MiB and 3 GiB, using AT() for a higher-half kernel"
    )]
    NotRam(u64),
    /// The command line is longer than the kernel takes.
    #[error("its command line may have {limit} bytes, and this one has {length}")]
    CommandLine {
        /// In bytes.
        length: usize,
        /// In bytes.
        limit: usize,
    },
}

/// Names the action that a failed system call was part of.
pub(crate) trait Doing<T> {
    fn doing(self, action: &'static str) -> Result<T, Error>;
}

impl<T, E: Into<io::Error>> Doing<T> for Result<T, E> {
    fn doing(self, action: &'static str) -> Result<T, Error> {
        self.map_err(|cause| Error::Host {
            action,
            cause: cause.into(),
        })
    }
}
