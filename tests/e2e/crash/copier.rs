//! The guest in `images/copier`, and its disk.

use crate::support::{Sandbox, project_path};

/// The options that run it.
pub(super) const COPIER: &str = "--kernel copier.elf --disk disk.img,bus=ide";
/// A copy that is marked as complete, or that the guest has announced, must be right.
pub(super) const COPY_IS_RIGHT: &str = r#"if grep -q complete {} || grep -q copied "$HEADCRASH_CONSOLE"; then cmp -n 2048 -i 0:4096 {} {} && grep -q complete {}; fi"#;

/// A folder with `copier.elf` and a `disk.img` whose first sectors hold a letter each.
pub(super) fn sandbox() -> Sandbox {
    let sandbox = Sandbox::new();
    let compile = sandbox
        .tool("cc", "gcc")
        .words("-m32 -O -ffreestanding -fno-pic -fno-stack-protector -c");
    compile.arg(project_path("images/copier/copier.c")).passes();
    sandbox
        .tool("ld", "binutils")
        .words("-m elf_i386 -n -Ttext 0x100000 -o copier.elf copier.o")
        .passes();
    sandbox.image("disk.img", 1 << 20);
    sandbox.write_at(
        "disk.img",
        0,
        b"abcd".map(|letter| [letter; 512]).as_flattened(),
    );
    sandbox
}
