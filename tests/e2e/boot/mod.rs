//! Each way to boot, and the PC that a guest finds. The guests are built from `images/boot`.

mod bios;
mod cdrom;
mod cpus;
mod doctor;
mod endings;
mod loaders;
mod platform;

use crate::support::{Sandbox, project_path, require};

/// A sandbox that holds these guests.
pub(crate) fn sandbox_with(guests: &[&str]) -> Sandbox {
    require("gcc", "gcc");
    let sandbox = Sandbox::new();
    for guest in guests {
        sandbox
            .program(project_path("images/boot/build"))
            .arg(guest)
            .passes();
    }
    sandbox
}

/// What the probe's `survey` prints on QEMU's `-M pc` too.
const SURVEY: [&str; 4] = [
    "found _MP_\nfound RSD PTR\n",
    "unclaimed port ffffffff\n",
    "rtc century 20\n8042 self-test 55\n",
    "cursor 34\n",
];
