//! The guide is true: its commands and patches are carried out in order, and print what it shows.

use std::fs;

use super::shell;
use crate::support::{Running, Sandbox, gdb, project_path};

/// What depends on the host's KVM.
const HOST_NOTES: [&str; 3] = [
    "headcrash: note: on this host",
    "headcrash: note: this host's KVM",
    "headcrash: note: the guest is stepped",
];

#[test]
#[ignore = "needs /dev/kvm, gcc, make and gdb"]
fn kvm_the_guide_shows_what_its_commands_print() {
    let sandbox = Sandbox::new();
    for file in fs::read_dir(project_path("examples/notebook")).unwrap() {
        let path = file.unwrap().path();
        if !["elf", "img"]
            .map(Some)
            .contains(&path.extension().and_then(|it| it.to_str()))
        {
            fs::copy(&path, sandbox.root().join(path.file_name().unwrap())).unwrap();
        }
    }
    follow(&sandbox, "docs/guide.md");
}

/// Applies the page's `diff` blocks and runs its `console` blocks.
pub(super) fn follow(sandbox: &Sandbox, page: &str) {
    let guide = fs::read_to_string(project_path(page)).unwrap();
    let (mut stopped_guest, mut commands) = (None, 0);
    for block in guide.split("```").skip(1).step_by(2) {
        if let Some(patch) = block.strip_prefix("diff\n") {
            sandbox
                .tool("git", "git")
                .arg("apply")
                .stdin(patch)
                .passes();
        } else if let Some(session) = block.strip_prefix("console") {
            for entry in session.replace("\\\n", "").split("\n$ ").skip(1) {
                let (command, shown) = entry.split_once('\n').unwrap_or((entry, ""));
                let printed = carry_out(sandbox, command, shown, &mut stopped_guest);
                let shown = shown.lines().filter(|line| !line.starts_with("(gdb) "));
                let lines = (printed.lines())
                    .filter(|line| !HOST_NOTES.iter().any(|note| line.starts_with(note)));
                let [shown, lines]: [Vec<_>; 2] =
                    [shown.map(steady).collect(), lines.map(steady).collect()];
                assert!(fits(&shown, &lines), "$ {command}\n{printed}");
                commands += 1;
            }
        }
    }
    assert_eq!(commands, guide.matches("\n$ ").count());
}

/// Returns both streams. A guest that waits for GDB is left running, on any free port.
fn carry_out(
    sandbox: &Sandbox,
    command: &str,
    shown: &str,
    stopped_guest: &mut Option<(Running, u16)>,
) -> String {
    if command.starts_with("gdb ") {
        let (guest, port) = stopped_guest.take().unwrap();
        let typed = Vec::from_iter(shown.lines().filter_map(|line| line.strip_prefix("(gdb) ")));
        let printed = gdb::session(sandbox, "notebook.elf", port, &typed).stdout;
        guest.wait();
        printed
    } else if shown.contains("waiting for GDB") {
        let mut guest = shell(sandbox, &format!("exec {command} --gdb 0 2>&1")).spawn();
        let port = gdb::port(&mut guest);
        let printed = guest.output().replace(&format!(":{port}'"), ":1234'");
        *stopped_guest = Some((guest, port));
        printed
    } else {
        shell(sandbox, &format!("{command} 2>&1")).run().stdout
    }
}

/// Without the addresses and times, which differ between compilers and between runs.
fn steady(line: &str) -> String {
    let words = line.split_whitespace().map(|word| {
        let is_time = word.starts_with(|c: char| c.is_ascii_digit()) && word.ends_with("s:");
        match word.find("0x") {
            Some(start) if word.len() - start > 7 => &word[..start],
            _ if is_time => "",
            _ => word,
        }
    });
    Vec::from_iter(words).join(" ")
}

/// `...` stands for any lines, or at the end of a line for the rest of that line.
fn fits(shown: &[String], lines: &[String]) -> bool {
    match (shown, lines) {
        ([], _) => lines.is_empty(),
        ([gap, rest @ ..], _) if gap == "..." => {
            (0..=lines.len()).any(|skip| fits(rest, &lines[skip..]))
        }
        ([first, rest @ ..], [line, others @ ..]) => {
            let start = first.strip_suffix("...");
            start.map_or(first == line, |start| line.starts_with(start)) && fits(rest, others)
        }
        (_, []) => false,
    }
}
