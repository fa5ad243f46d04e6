//! The manual is true: its commands run, its links lead somewhere, and it names every option.

use std::fs;
use std::path::{Path, PathBuf};

use super::shell;
use crate::support::{Sandbox, project_path};

const COMMANDS: &str = "demo audit run crash sweep view cachesim guest doctor completions";

/// These install or test the project, and are tried by other tests.
const NOT_RUN: [&str; 4] = ["tests/run", "cargo ", "sudo ", "git "];

fn page(name: &str) -> String {
    fs::read_to_string(project_path(name)).unwrap()
}

/// The commands in a page's `sh` blocks, with continued lines joined.
fn commands(page: &str) -> Vec<String> {
    let blocks = page.split("```sh\n").skip(1);
    let blocks = blocks.map(|rest| rest.split("```").next().unwrap());
    let script = String::from_iter(blocks)
        .replace("\\\n", " ")
        .replace("cargo run --release --", "headcrash");
    let is_run = |line: &&str| !NOT_RUN.iter().any(|start| line.starts_with(start));
    script.lines().filter(is_run).map(String::from).collect()
}

/// Runs them in one folder. A command that should fail ends with a comment such as `# status 3`.
fn run_commands_of(name: &str) {
    let sandbox = Sandbox::new();
    for folder in ["images", "examples"] {
        std::os::unix::fs::symlink(project_path(folder), sandbox.path(folder)).unwrap();
    }
    let commands = commands(&page(name));
    assert!(commands.iter().any(|line| line.starts_with("headcrash")));
    for command in commands {
        let status = command.split_once("# status ").map_or(0, |(_, rest)| {
            let mut numbers = rest.split(|c: char| !c.is_ascii_digit());
            numbers.next().unwrap().parse().unwrap()
        });
        shell(&sandbox, &command).exits(status);
    }
}

#[test]
#[ignore = "needs /dev/kvm and e2fsprogs"]
fn kvm_the_readmes_commands_run() {
    run_commands_of("README.md");
}

#[test]
#[ignore = "needs /dev/kvm and gcc"]
fn kvm_the_manuals_commands_run() {
    for name in ["audit", "cli", "driving", "faults", "formats"] {
        run_commands_of(&format!("docs/{name}.md"));
    }
}

#[test]
fn every_command_has_examples_and_every_option_is_in_the_manual() {
    let sandbox = Sandbox::new();
    let manual = String::from_iter(pages().iter().map(|path| fs::read_to_string(path).unwrap()));
    for command in COMMANDS.split(' ') {
        let help = sandbox.headcrash(command).arg("--help").passes();
        help.stdout_has(&format!("\n  headcrash {command}"));
        let words = help
            .stdout
            .split(|c: char| !c.is_alphanumeric() && c != '-');
        for option in words.filter(|word| word.starts_with("--")) {
            assert!(manual.contains(option), "no page has {command} {option}");
        }
    }
}

#[test]
fn links_between_pages_lead_to_files_and_headings() {
    let mut broken = Vec::new();
    for path in pages() {
        let text = fs::read_to_string(&path).unwrap();
        let links = text
            .split("](")
            .skip(1)
            .map(|rest| rest.split(')').next().unwrap());
        for link in links.filter(|link| !link.contains("://")) {
            let (file, heading) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() {
                path.clone()
            } else {
                path.with_file_name(file)
            };
            if !target.exists() || !heading.is_empty() && !has_heading(&target, heading) {
                broken.push(format!("{}: {link}", path.display()));
            }
        }
    }
    assert!(broken.is_empty(), "{broken:#?}");
}

/// By the name that GitHub gives it.
fn has_heading(page: &Path, anchor: &str) -> bool {
    let text = fs::read_to_string(page).unwrap().to_lowercase();
    text.lines()
        .filter(|line| line.starts_with('#'))
        .any(|line| {
            let words = line.replace(|c: char| !c.is_alphanumeric() && !" -_".contains(c), "");
            words.trim().replace(' ', "-") == anchor
        })
}

fn pages() -> Vec<PathBuf> {
    let docs = fs::read_dir(project_path("docs")).unwrap();
    let docs = docs.map(|entry| entry.unwrap().path());
    docs.filter(|path| path.extension().is_some_and(|extension| extension == "md"))
        .chain(["README.md", "CHANGELOG.md"].map(project_path))
        .collect()
}
