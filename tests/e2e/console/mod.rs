//! Driving and judging a kernel that only shows a prompt: `images/boot/shell.c`.

mod exploring;
mod judging;
mod trials;
mod typing;

use crate::support::{Cmd, Sandbox};

/// The shell, and a disk whose sector 1 has a line of text.
pub(crate) fn sandbox() -> Sandbox {
    let sandbox = crate::boot::sandbox_with(&["shell.elf"]);
    sandbox.image("disk.img", 1 << 20);
    sandbox.write_at("disk.img", 512, b"sector one\n");
    sandbox
}

fn shell(sandbox: &Sandbox, command: &str, words: &str) -> Cmd {
    let machine = "--kernel shell.elf --disk disk.img,bus=ide,snapshot";
    sandbox.headcrash(command).words(machine).words(words)
}
