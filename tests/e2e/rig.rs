//! Ordinary KVM for tests, and the Linux guest that needs it.
//!
//! Commands go through `tests/rig`, which boots the nested rig for each unless this host's KVM is
//! ordinary. That takes seconds, and Linux inside it far longer, so give each boot many checks.
//! Name such a test `rig_...`.

use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::support::{Cmd, HEADCRASH, Sandbox, project_path};

const LIMIT: Duration = Duration::from_secs(600);
/// Comes before `LIMIT`, so that a guest that hangs is told from a rig that does, and says where.
const LINUX_TIMEOUT: &str = "6m";

/// Keeps the console to what the script prints, and spares work that is slow on an emulated CPU.
/// The tick stays on, since the rig can let an idle guest sleep through one interrupt.
const KERNEL_OPTIONS: &str = "console=ttyS0 quiet loglevel=1 panic=-1 mitigations=off \
                              cryptomgr.notests init_on_alloc=0 nosoftlockup nohz=off";

/// `headcrash` with these words, as `Sandbox::headcrash`. It can write only in the sandbox.
pub(crate) fn headcrash(sandbox: &Sandbox, words: &str) -> Cmd {
    command(sandbox).arg(HEADCRASH).words(words)
}

/// A shell script, for several commands in one boot. It stops at the first that fails.
/// `$HEADCRASH` names the binary.
pub(crate) fn script(sandbox: &Sandbox, text: &str) -> Cmd {
    command(sandbox)
        .env("HEADCRASH", HEADCRASH)
        .args(["sh", "-ec", text])
}

fn command(sandbox: &Sandbox) -> Cmd {
    sandbox.program(project_path("tests/rig")).limit(LIMIT)
}

/// What the Linux test guest has to work with.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Linux {
    /// BusyBox and ext4, booted through PVH, which is quickest. AHCI uses its interrupt line.
    Small,
    /// Also `/usr/bin/{fio,hdparm,smartctl,mke2fs}`, booted from the bzImage. AHCI uses MSI.
    /// It needs 512M.
    WithTools,
}

impl Linux {
    /// The path of one of its modules, such as `drivers/ata/libata.ko`.
    pub(crate) fn module(sandbox: &Sandbox, name: &str) -> PathBuf {
        let build = sandbox.program(project_path("images/linux/build"));
        let folder = PathBuf::from(build.limit(LIMIT).passes().stdout.trim_end());
        let mut versions = folder.join("kernel/lib/modules").read_dir().unwrap();
        versions
            .next()
            .unwrap()
            .unwrap()
            .path()
            .join("kernel")
            .join(name)
    }

    /// The options that boot Debian's kernel and run `script` in it under `sh -e`. The run passes
    /// if the script does. AHCI disks are named first, from `/dev/sda`, and then IDE disks.
    pub(crate) fn options(self, sandbox: &Sandbox, script: &str) -> [String; 8] {
        let build = sandbox.program(project_path("images/linux/build"));
        let folder = build.limit(LIMIT).passes().stdout;
        let (kernel, tools, pci) = match self {
            Linux::Small => ("vmlinux", "", "pci=nomsi"),
            Linux::WithTools => ("vmlinuz", "--tools", ""),
        };
        if !sandbox.path(kernel).exists() {
            symlink(
                Path::new(folder.trim_end()).join(kernel),
                sandbox.path(kernel),
            )
            .unwrap();
        }
        sandbox.write("guest.sh", script);
        let initramfs = sandbox.program(project_path("images/linux/initramfs"));
        initramfs
            .words(tools)
            .words("guest.sh initramfs.cpio")
            .passes();
        [
            "--kernel",
            kernel,
            "--initrd",
            "initramfs.cpio",
            "--append",
            &format!("{KERNEL_OPTIONS} {pci}"),
            "--timeout",
            LINUX_TIMEOUT,
        ]
        .map(String::from)
    }
}
