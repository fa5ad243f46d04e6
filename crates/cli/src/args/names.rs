//! Options whose value is one of a list of names that a library defines.

use std::ffi::OsStr;
use std::sync::LazyLock;

use clap::builder::{PossibleValue, StringValueParser, TypedValueParser};
use headcrash_devices::{Mistake, Quirk};
use headcrash_explore::Waiver;
use headcrash_runner::{Backend, BootDevice};
use headcrash_text::choose;

pub(super) const QUIRKS: Names<Quirk> = Names {
    what: "quirk",
    all: Quirk::ALL,
    name: Quirk::name,
    description: Quirk::description,
};

/// A value of `--allow`.
#[derive(Clone, Copy, Debug)]
pub(super) enum Allowed {
    Mistake(Mistake),
    Problem(Waiver),
    /// Status 0 for work that is incomplete.
    Incomplete,
}

pub(super) fn allowed() -> Names<Allowed> {
    static ALL: LazyLock<Vec<Allowed>> = LazyLock::new(|| {
        let problems = Waiver::all().into_iter().map(Allowed::Problem);
        Mistake::ALL
            .iter()
            .copied()
            .map(Allowed::Mistake)
            .chain(problems)
            .chain([Allowed::Incomplete])
            .collect()
    });
    Names {
        what: "finding",
        all: &ALL,
        name: |allowed| match allowed {
            Allowed::Mistake(mistake) => mistake.name(),
            Allowed::Problem(waiver) => waiver.name(),
            Allowed::Incomplete => "incomplete",
        },
        description: |allowed| match allowed {
            Allowed::Mistake(mistake) => mistake.description(),
            Allowed::Problem(_) => "Left out of an audit, and no failure in a sweep",
            Allowed::Incomplete => "Status 0 if trials were not reached or not decided",
        },
    }
}

pub(super) const BOOT_DEVICES: Names<BootDevice> = Names {
    what: "drive",
    all: &[BootDevice::Disk, BootDevice::Cdrom],
    name: BootDevice::name,
    description: |device| match device {
        BootDevice::Cdrom => "The first CD, or else the first disk",
        BootDevice::Disk => "The first disk, or else the first CD",
    },
};

pub(crate) const BACKENDS: Names<Backend> = Names {
    what: "backend",
    all: &[Backend::Auto, Backend::Kvm, Backend::Hosted],
    name: Backend::name,
    description: |backend| match backend {
        Backend::Kvm => "A virtual machine",
        Backend::Hosted => {
            "The built-in guest in this process, on a simulated clock: exactly repeatable"
        }
        Backend::Auto => "KVM if it can be used; otherwise the built-in guest runs hosted",
    },
};

/// Parses a name, suggests the nearest for a mistyped one, and lists all for help and completion.
#[derive(Clone, Copy)]
pub(crate) struct Names<T: 'static> {
    pub(super) what: &'static str,
    pub(super) all: &'static [T],
    pub(super) name: fn(T) -> &'static str,
    pub(super) description: fn(T) -> &'static str,
}

impl<T: Copy + Send + Sync> TypedValueParser for Names<T> {
    type Value = T;

    fn parse_ref(
        &self,
        command: &clap::Command,
        arg: Option<&clap::Arg>,
        value: &OsStr,
    ) -> Result<T, clap::Error> {
        let names = *self;
        StringValueParser::new()
            .try_map(move |word| choose(names.what, word.trim(), names.all, names.name))
            .parse_ref(command, arg, value)
    }

    fn possible_values(&self) -> Option<Box<dyn Iterator<Item = PossibleValue> + '_>> {
        let value = |&item| PossibleValue::new((self.name)(item)).help((self.description)(item));
        Some(Box::new(self.all.iter().map(value)))
    }
}
