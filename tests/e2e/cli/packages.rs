//! The Debian package and the crates' packages.

use super::shell;
use crate::support::{HEADCRASH, Sandbox, project_path, require};

#[test]
#[ignore = "needs dpkg-dev"]
fn the_debian_package_runs_the_demo_and_has_manuals_and_completions() {
    require("dpkg-shlibdeps", "dpkg-dev");
    let sandbox = Sandbox::new();
    let build = sandbox.program(project_path("packaging/build-deb"));
    let build = build.arg(HEADCRASH).env("CARGO_TARGET_DIR", sandbox.root());
    let package = build.passes().stdout;
    let fields = sandbox.tool("dpkg-deb", "dpkg");
    let recommends = fields.args(["--field", package.trim(), "Recommends"]);
    recommends.passes().stdout_has("seabios");
    let unpack = sandbox.tool("dpkg-deb", "dpkg");
    unpack.args(["-x", package.trim(), "."]).passes();

    let installed = sandbox.program(sandbox.path("usr/bin/headcrash"));
    installed.arg("demo").passes().stdout_has("PASS");
    let manual = shell(&sandbox, "zcat usr/share/man/man1/headcrash-run.1.gz");
    manual.passes().stdout_has(r"\-\-fault");
    let complete = "source usr/share/bash-completion/completions/headcrash
        COMP_WORDS=(headcrash run --quirk slow-l) COMP_CWORD=3
        _headcrash headcrash slow-l --quirk && echo ${COMPREPLY[@]}";
    shell(&sandbox, complete).passes().stdout_has("slow-link");
}

/// Cargo leaves some files out of a package without a word.
#[test]
fn the_built_in_guests_package_has_every_file_that_it_is_built_from() {
    let sandbox = Sandbox::new();
    let list = |script| {
        let list = shell(&sandbox, &format!(r#"cd "$CRATE" && {script} | sort"#));
        let list = list.env("CRATE", project_path("crates/builtin"));
        list.env("CARGO", env!("CARGO")).passes().stdout
    };
    let packaged = list(r#""$CARGO" package --list --frozen --allow-dirty | grep ^sources/"#);
    assert!(packaged.contains("sources/guest/kernel/image.ld"));
    assert_eq!(packaged, list("find -L sources -type f ! -name '.*'"));
}
