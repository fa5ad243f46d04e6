//! An image with a file system: making it, running the guest on it, and checking it.

use crate::support::{Cmd, Finished, Sandbox, mke2fs, project_path};

const E2FSPROGS: &str = "e2fsprogs";
pub(super) const IMAGE: &str = "disk.img";

#[derive(Clone, Copy)]
enum Format {
    Ext2,
    Fat,
}

/// The sandbox's `disk.img`.
pub(super) struct Image<'a> {
    sandbox: &'a Sandbox,
    format: Format,
}

impl<'a> Image<'a> {
    /// What `mke2fs -t ext2` makes of the folder `tree`.
    pub(super) fn ext2(sandbox: &'a Sandbox, mebibytes: u64, options: &str) -> Self {
        sandbox.image(IMAGE, mebibytes << 20);
        mke2fs(sandbox, &format!("-t ext2 -d tree {options} {IMAGE}"));
        let format = Format::Ext2;
        Self { sandbox, format }
    }

    /// What `mkfs.fat` makes, with the folder `tree/src` copied in.
    pub(super) fn fat(sandbox: &'a Sandbox, mebibytes: u64, options: &str) -> Self {
        sandbox.image(IMAGE, mebibytes << 20);
        let mkfs = sandbox.tool("mkfs.fat", "dosfstools");
        mkfs.words(options).arg(IMAGE).passes();
        let format = Format::Fat;
        let image = Self { sandbox, format };
        image.mtools("mcopy").words("-s tree/src ::/").passes();
        image
    }

    /// Runs the built-in guest on KVM. `disk` adds to the disk's options.
    pub(super) fn on_kvm(&self, disk: &str, workload: &str) -> Cmd {
        let run = format!("run --backend kvm --strict --disk {IMAGE},{disk} --append");
        self.sandbox.headcrash(&run).arg(workload)
    }

    pub(super) fn hosted(&self, workload: &str) -> Cmd {
        let run = format!("run --backend hosted --disk {IMAGE} --append");
        self.sandbox.headcrash(&run).arg(workload)
    }

    /// Runs a workload that must fail with `message`, and leave every byte as it was.
    #[track_caller]
    pub(super) fn refuses(&self, workload: &str, message: &str) {
        let before = self.sandbox.read(IMAGE);
        self.hosted(workload).exits(1).stdout_has(message);
        assert!(self.sandbox.read(IMAGE) == before, "{workload} wrote");
    }

    pub(super) fn e2fsck(&self, options: &str) -> Cmd {
        let e2fsck = self.sandbox.tool("e2fsck", E2FSPROGS);
        e2fsck.words(options).arg(IMAGE)
    }

    /// Runs commands, one a line, that may change the image.
    pub(super) fn debugfs(&self, commands: &str) -> Finished {
        let debugfs = self.sandbox.tool("debugfs", E2FSPROGS);
        debugfs.words("-w -f -").arg(IMAGE).stdin(commands).passes()
    }

    pub(super) fn mtools(&self, program: &str) -> Cmd {
        let tool = self.sandbox.tool(program, "mtools");
        tool.env("LC_ALL", "C.UTF-8").args(["-i", IMAGE])
    }

    /// Asserts that the format's own checker has nothing to say.
    #[track_caller]
    pub(super) fn is_clean(&self) {
        match self.format {
            Format::Ext2 => {
                // Wrong totals in the superblock only draw a question.
                self.e2fsck("-fn").passes().never_says("? no");
                self.e2fsck("-n").passes().stdout_has(": clean,");
            }
            Format::Fat => {
                let fsck = self.sandbox.tool("fsck.fat", "dosfstools");
                fsck.args(["-n", IMAGE]).passes();
            }
        }
    }

    /// Asserts that the image is clean, and that `path` in it equals `original` on the host.
    #[track_caller]
    pub(super) fn holds(&self, path: &str, original: &str) {
        self.is_clean();
        let out = tempfile::tempdir_in(self.sandbox.root()).unwrap();
        match self.format {
            Format::Ext2 => self.debugfs(&format!("rdump \"{path}\" {:?}", out.path())),
            Format::Fat => {
                let mcopy = self.mtools("mcopy").args(["-s", &format!("::{path}")]);
                mcopy.arg(out.path()).passes()
            }
        };
        let copy = out.path().join(path.rsplit('/').next().unwrap());
        let diff = self.sandbox.tool("diff", "diffutils");
        let diff = diff.words("-rq --no-dereference");
        diff.arg(original).arg(copy).passes();
    }

    /// Repairs the image, and holds it to what a run of `churn` promised.
    pub(super) fn check_churn(&self, console: &str) -> Cmd {
        self.sandbox.write("console.txt", console);
        let check = self.sandbox.program(project_path("examples/check-churn"));
        check.args([IMAGE, "console.txt"])
    }
}
