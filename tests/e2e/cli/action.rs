//! The scripts of the GitHub action, in a job that is made of files and mocks.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use super::shell;
use crate::support::{Cmd, Finished, Sandbox, project_path, require};

const IMPATIENT_GUEST: &str = "--backend hosted --disk size=1M \\
    --append 'verify size=16K timeout=1s retries=0'\n";
const ASSET: &str = "releases/v1.2.3/headcrash-x86_64-linux";

/// One of the action's scripts, with the folder `mocks` first on its `PATH`.
fn step(sandbox: &Sandbox, script: &str) -> Cmd {
    let command = format!(r#"PATH=$PWD/mocks:$PATH "$ACTION"/{script}"#);
    shell(sandbox, &command)
        .env("ACTION", project_path("action"))
        .env("RUNNER_TEMP", sandbox.root())
        .env("GITHUB_OUTPUT", sandbox.write("output", ""))
        .env("GITHUB_PATH", sandbox.write("path", ""))
        .env("GITHUB_STEP_SUMMARY", sandbox.write("summary", ""))
}

/// A program that adds its command line to the file `calls`, and then runs `script`.
fn mock(sandbox: &Sandbox, name: &str, script: &str) {
    let script = format!("#!/bin/bash\necho {name} \"$@\" >>\"$RUNNER_TEMP/calls\"\n{script}\n");
    let path = sandbox.write(&format!("mocks/{name}"), script);
    fs::set_permissions(path, fs::Permissions::from_mode(0o755)).unwrap();
}

fn output(sandbox: &Sandbox, name: &str) -> String {
    let outputs = sandbox.text("output");
    let mut pairs = outputs.lines().filter_map(|line| line.split_once('='));
    pairs.find(|pair| pair.0 == name).unwrap().1.to_owned()
}

fn audit(sandbox: &Sandbox, args: &str) -> Cmd {
    let step = step(sandbox, "audit").env("AUDIT_ARGS", args);
    step.env("ARTIFACT_NAME", "my-audit")
}

/// The release `v1.2.3` exists.
fn install(sandbox: &Sandbox, action_ref: &str) -> Cmd {
    require("curl", "curl");
    sandbox.write(ASSET, "#!/bin/sh\necho the released binary\n");
    shell(sandbox, &format!("sha256sum {ASSET} >{ASSET}.sha256")).passes();
    let downloads = format!("file://{}", sandbox.path("releases").display());
    let step = step(sandbox, "install").env("DOWNLOADS", downloads);
    step.env("ACTION_REF", action_ref).env("RELEASE", "")
}

fn mock_cargo(sandbox: &Sandbox, version: &str) {
    let script = format!(
        r#"[ "$1" != --version ] || exec echo "cargo {version} (abc)"
        test -f crates/cli/Cargo.toml -a -z "$RUSTFLAGS" || exit
        while [ "$1" != --root ]; do shift || exit; done
        printf '#!/bin/sh\necho the compiled binary' | install -D /dev/stdin "$2/bin/headcrash""#
    );
    mock(sandbox, "cargo", &script);
}

#[test]
fn a_failed_audit_fails_the_step_and_leaves_its_summary_and_page() {
    let sandbox = Sandbox::new();
    let args = format!("{IMPATIENT_GUEST} --only delay,for=3s,op=read,nth=1");
    audit(&sandbox, &args).exits(1).stdout_has("1. spin-up");
    assert_eq!(output(&sandbox, "status"), "1");
    let summary = sandbox.text("summary");
    for part in [
        "problems found",
        "1. spin-up",
        "`my-audit` has `audit.html`",
    ] {
        assert!(summary.contains(part), "{summary}");
    }
    for kind in ["html", "json", "xml", "txt"] {
        let report = format!("{}/audit.{kind}", output(&sandbox, "folder"));
        assert!(sandbox.text(&report).contains("spin-up"), "{report}");
    }
}

#[test]
fn an_audit_with_no_problem_passes_the_step() {
    let sandbox = Sandbox::new();
    audit(&sandbox, &format!("{IMPATIENT_GUEST} --only no-ncq")).passes();
    assert_eq!(output(&sandbox, "status"), "0");
    assert!(sandbox.text("summary").contains("audit: no problem"));
}

#[test]
fn the_summary_says_why_an_audit_could_not_run() {
    let sandbox = Sandbox::new();
    for (args, reason) in [
        ("--disk '</pre>$(touch ran)'", "&lt;/pre&gt;$(touch ran)"),
        ("--append 'verify", "cannot be split into words"),
    ] {
        audit(&sandbox, args).exits(2);
        let summary = sandbox.text("summary");
        assert!(summary.contains("audit: could not run"), "{summary}");
        assert!(summary.contains(reason), "{summary}");
        assert!(!summary.contains("audit.html"), "{summary}");
    }
    assert!(!sandbox.path("ran").exists());
}

/// The commands that the runner would obey in a step's output. As it does, this takes `::name` at
/// the start of a line and `##[name` anywhere, but nothing between `stop-commands` and its token.
fn obeyed(step: &Finished) -> Vec<&str> {
    assert_eq!(step.stderr, "", "the runner keeps no order between streams");
    let (mut commands, mut resume) = (Vec::new(), None);
    for line in step.stdout.split(['\r', '\n']).map(str::trim_start) {
        if resume.is_some() {
            resume.take_if(|resume| resume == line);
        } else if let Some(token) = line.strip_prefix("::stop-commands::") {
            resume = Some(format!("::{token}::"));
        } else if line.starts_with("::") || line.contains("##[") {
            commands.push(line);
        }
    }
    assert_eq!(resume, None, "commands stay stopped");
    commands
}

#[test]
fn the_guests_and_the_users_text_stays_text() {
    let sandbox = Sandbox::new();
    let text = "::error::a\n x ##[add-mask]b\r::stop-commands::c\n</pre>\nstatus=0\n::d::";
    mock(
        &sandbox,
        "headcrash",
        r#"printf %s "${!#}"; printf %s "${!#}" >&2; env >env; exit 1"#,
    );
    let args = format!("--append '{text}'");
    let step = audit(&sandbox, &args)
        .env("ARTIFACT_NAME", format!("`{text}"))
        .exits(1);
    step.stdout_has(text);
    assert_eq!(obeyed(&step), [""; 0]);
    let token = step
        .stdout
        .lines()
        .next()
        .unwrap()
        .rsplit(':')
        .next()
        .unwrap();
    assert!(token.len() >= 32 && !sandbox.text("env").contains(token));

    assert_eq!(sandbox.text("output").lines().count(), 3);
    assert_eq!(output(&sandbox, "status"), "1");
    let artifact = output(&sandbox, "artifact-name");
    assert!(!artifact.contains([':', '`', '<', '\r', '/']) && !artifact.contains("##["));
    assert_eq!(sandbox.text("summary").matches("</pre>").count(), 1);
}

#[test]
#[ignore = "needs curl"]
fn a_tag_stays_text_in_its_annotation() {
    let sandbox = Sandbox::new();
    let step = install(&sandbox, "main").env("RELEASE", "v%0A\n::add-mask::x\r::y::");
    let step = step.exits(2);
    let [annotation] = obeyed(&step)[..] else {
        panic!("{}", step.stdout);
    };
    let expected = "::error title=Headcrash::Release v%250A%0A::add-mask::x%0D::y:: could not";
    assert!(annotation.starts_with(expected), "{annotation}");
}

#[test]
fn args_are_split_as_bash_splits_them() {
    let sandbox = Sandbox::new();
    mock(&sandbox, "headcrash", r#"printf '[%s]' "${@:8}" >words"#);
    for args in [
        r#"--input "say \"hi\"" '' "" a""b 'it'\''s' "'" '"' \  \\"#,
        r#""\\ \$ \` \n \a" '\n \' \n a\ b $'tab\t\'\x41\\' "$" a$ -n grüße"#,
        "a\\\nb \\\n\tc \"d\\\ne\" 'f\\\ng' \"h\ni\" j#k '#l' # it's a comment",
    ] {
        audit(&sandbox, args).passes();
        let by_bash = shell(&sandbox, &format!("printf '[%s]' {args}")).passes();
        assert_eq!(sandbox.text("words"), by_bash.stdout);
    }
    let inert = "$HOME ~ * {a,b} \"$(touch ran)\" `touch ran` ; >ran # one\n  two\n";
    audit(&sandbox, inert).passes();
    let words = "[$HOME][~][*][{a,b}][$(touch ran)][`touch][ran`][;][>ran][two]";
    assert_eq!(sandbox.text("words"), words);
    assert!(!sandbox.path("ran").exists());
}

#[test]
fn each_use_in_a_job_has_its_own_artifact_and_reports() {
    let sandbox = Sandbox::new();
    audit(&sandbox, &format!("{IMPATIENT_GUEST} --only no-ncq")).passes();
    let first = output(&sandbox, "folder");
    assert_eq!(output(&sandbox, "artifact-name"), "my-audit");
    for name in ["my-audit-2", "my-audit-3"] {
        audit(&sandbox, "--kernel absent.elf").exits(2);
        assert_eq!(output(&sandbox, "artifact-name"), name);
        let files = fs::read_dir(output(&sandbox, "folder")).unwrap();
        let files = Vec::from_iter(files.map(|file| file.unwrap().file_name()));
        assert_eq!(files, ["audit.txt"]);
        assert!(!sandbox.text("summary").contains("no problem"));
    }
    assert_eq!(sandbox.json(&format!("{first}/audit.json"))["passed"], true);
}

#[test]
fn the_repository_and_ref_are_the_actions_own() {
    let sandbox = Sandbox::new();
    for (path, outputs) in [
        (
            "/w/_actions/us/headcrash/v1.2.3",
            "repository=us/headcrash\nref=v1.2.3\n",
        ),
        (
            "/w/_actions/us/fork/topic/a/",
            "repository=us/fork\nref=topic/a\n",
        ),
        ("/w/kernel/kernel/./", ""),
    ] {
        let step = step(&sandbox, "locate").env("GITHUB_ACTION_REF", "v9");
        step.env("GITHUB_ACTION_PATH", path).passes();
        assert_eq!(sandbox.text("output"), outputs);
    }
}

#[test]
fn a_long_summary_is_cut_to_what_github_takes() {
    let sandbox = Sandbox::new();
    sandbox.write("audit.txt", "&".repeat(2 << 20));
    let summary = step(&sandbox, "summarize 1 . my-audit").passes();
    summary.stdout_has("The rest is in `audit.txt`");
    assert!(summary.stdout.len() < 1 << 20);
}

#[test]
#[ignore = "needs curl"]
fn a_release_is_installed_only_if_it_matches_its_checksum() {
    let sandbox = Sandbox::new();
    mock_cargo(&sandbox, "1.999.0");
    install(&sandbox, "v1.2.3").passes();
    let installed = Path::new(sandbox.text("path").trim()).join("headcrash");
    let installed = sandbox.program(installed).passes();
    installed.stdout_has("the released binary");
    let named = install(&sandbox, "main").env("RELEASE", "v1.2.3");
    named.passes().stdout_has("the released binary");

    let damaged = install(&sandbox, "v1.2.3");
    sandbox.write(ASSET, "#!/bin/sh\necho damaged\n");
    damaged.exits(2).stdout_has("does not match its checksum");
    assert_eq!(sandbox.text("path"), "");
    let missing = install(&sandbox, "main").env("RELEASE", "v9.9.9");
    missing.exits(2).stdout_has("could not be downloaded");
    assert!(!sandbox.path("calls").exists());
}

#[test]
#[ignore = "needs curl"]
fn with_no_release_the_checkout_is_built_by_a_rust_that_is_new_enough() {
    let sandbox = Sandbox::new();
    mock(&sandbox, "rustup", r#"[ "$1" != run ] || exec "${@:3}""#);
    mock_cargo(&sandbox, "1.999.0");
    for action_ref in ["main", "v9.9.9", ""] {
        let install = install(&sandbox, action_ref).env("RUSTFLAGS", "-Cpanic=abort");
        install.passes().stdout_has("the compiled binary");
    }
    assert!(!sandbox.text("calls").contains("rustup"));

    mock_cargo(&sandbox, "1.70.0");
    let install = install(&sandbox, "main").passes();
    install.stdout_has("the compiled binary");
    let toolchain = concat!("rustup toolchain install ", env!("CARGO_PKG_RUST_VERSION"));
    assert!(sandbox.text("calls").contains(toolchain));
}

#[test]
fn a_udev_rule_opens_kvm_only_if_it_is_closed() {
    let sandbox = Sandbox::new();
    let open_kvm = || step(&sandbox, "open-kvm kvm");
    mock(&sandbox, "sudo", "exit 1");
    open_kvm().exits(2).stdout_has("There is no kvm");
    // Not even root can open a folder for writing.
    fs::create_dir(sandbox.path("kvm")).unwrap();
    open_kvm().exits(2).stdout_has("cannot open kvm");

    let udev = "case $* in *tee*) cat >rule ;; *trigger*) rmdir kvm && touch kvm ;; esac";
    mock(&sandbox, "sudo", udev);
    open_kvm().passes();
    let rule = sandbox.text("rule");
    assert_eq!(rule, "KERNEL==\"kvm\", MODE=\"0666\"\n");
    assert!(sandbox.text("calls").contains("udevadm control --reload"));

    fs::remove_file(sandbox.path("calls")).unwrap();
    open_kvm().passes();
    assert!(!sandbox.path("calls").exists());
}

#[test]
fn seabios_is_installed_only_if_it_is_missing() {
    let sandbox = Sandbox::new();
    mock(&sandbox, "sudo", r#"exec "${@:2}""#);
    mock(&sandbox, "apt-get", "exit 100");
    mock(&sandbox, "headcrash", "echo --bios bios.bin yes");
    step(&sandbox, "install-seabios").passes();
    assert!(!sandbox.text("calls").contains("apt-get"));

    mock(&sandbox, "headcrash", "echo install the seabios package");
    let refused = step(&sandbox, "install-seabios").passes();
    refused.stdout_has("::warning");
    let stale_lists = "case $* in *update) touch lists ;; *seabios) test -e lists ;; esac";
    mock(&sandbox, "apt-get", stale_lists);
    let installed = step(&sandbox, "install-seabios").passes();
    installed.never_says("::warning");
    assert!(sandbox.path("lists").exists());
}
