use serde_json::Value;

use super::{DISKS, line_of};
use crate::boot::sandbox_with;
use crate::support::{Finished, Sandbox, project_path};

fn functions(frames: &Value) -> Vec<&str> {
    let frames = frames.as_array().unwrap().iter();
    frames
        .map(|frame| frame["function"].as_str().unwrap())
        .collect()
}

/// A run whose one finding is made in `issue`.
fn reuse_a_tag(sandbox: &Sandbox, words: &str) -> Finished {
    let run = sandbox
        .headcrash("run --strict --report run.json")
        .words(DISKS)
        .words(words);
    run.args(["--append", "mix=1 same-tag"]).exits(1)
}

#[test]
#[ignore = "needs /dev/kvm, gcc and binutils"]
fn kvm_a_finding_names_its_line_and_callers_however_the_kernel_was_compiled() {
    let sandbox = sandbox_with(&[]);
    for flags in [
        "",
        "-O0",
        "-O2 -fno-asynchronous-unwind-tables",
        "-fno-omit-frame-pointer -gdwarf-2",
        "-gz",
    ] {
        let build = sandbox.program(project_path("images/boot/build"));
        build.env("GUEST_CFLAGS", flags).arg("driver.elf").passes();
        let line = line_of("driver.c", "hba[CI] = 1 << slot");
        reuse_a_tag(&sandbox, "--kernel driver.elf").stderr_has(&format!("driver.c:{line}\n"));
        let frames = &sandbox.json("run.json")["findings"][0]["backtrace"];
        assert_eq!(
            functions(frames),
            ["issue", "mix", "from_multiboot", "start"],
            "{flags}"
        );

        let address = format!("{:#x}", frames[0]["address"].as_u64().unwrap());
        let judge = sandbox.tool("addr2line", "binutils").words("-e driver.elf");
        judge
            .arg(address)
            .passes()
            .stdout_has(&format!("driver.c:{line}"));
    }
}

#[test]
#[ignore = "needs /dev/kvm, gcc and binutils"]
fn kvm_names_come_from_the_symbols_file_unless_it_is_of_another_build() {
    let sandbox = sandbox_with(&["driver.elf", "careful.elf"]);
    for words in [
        "--strip-all driver.elf stripped.elf",
        "--strip-debug driver.elf names.elf",
        "--only-keep-debug driver.elf driver.debug",
    ] {
        sandbox.tool("objcopy", "binutils").words(words).passes();
    }
    reuse_a_tag(&sandbox, "--kernel stripped.elf")
        .stderr_has("give --symbols")
        .never_says(" in issue");
    reuse_a_tag(&sandbox, "--kernel names.elf").stderr_has(" in issue at 0x");
    for (symbols, said) in [
        ("driver.elf", "from mix at "),
        ("driver.debug", "from mix at "),
        ("careful.elf", "is it from another build?"),
        ("stripped.elf", "stripped.elf has no symbols"),
    ] {
        let run = reuse_a_tag(
            &sandbox,
            &format!("--kernel stripped.elf --symbols {symbols}"),
        );
        run.stderr_has(said).never_says("careful.c");
    }

    // As a Linux module is, this one is not linked yet.
    let build = sandbox.program(project_path("images/boot/build"));
    sandbox.write("linked.elf", sandbox.read("driver.elf"));
    build.env("GUEST_CFLAGS", "-r").arg("driver.elf").passes();
    reuse_a_tag(&sandbox, "--kernel stripped.elf --symbols driver.elf")
        .stderr_has(&format!(
            "driver.c:{}\n",
            line_of("driver.c", "hba[CI] = 1 << slot")
        ))
        .stderr_has("from mix at ");

    let mut damaged = sandbox.read("linked.elf");
    let debug_information = damaged.len() / 3..damaged.len() * 2 / 3;
    damaged[debug_information]
        .iter_mut()
        .step_by(7)
        .for_each(|byte| *byte ^= 0xA5);
    sandbox.write("damaged.elf", damaged);
    reuse_a_tag(&sandbox, "--kernel stripped.elf --symbols damaged.elf").stderr_has("tag-in-use");

    sandbox.write("notes", "text");
    for (symbols, said) in [("notes", "not an ELF file"), ("absent", "check the path")] {
        let run = sandbox.headcrash("run --kernel driver.elf --symbols");
        run.arg(symbols).exits(2).stderr_has(said);
    }
}

#[test]
#[ignore = "needs /dev/kvm and gcc"]
fn kvm_a_crash_and_a_hang_say_where_the_guest_was() {
    let sandbox = sandbox_with(&["higher-half.elf"]);
    for (word, status, text) in [("triple", 4, "lidt %0; ud2"), ("halt", 124, "cli; hlt")] {
        let run = sandbox.headcrash("run --kernel higher-half.elf --report run.json --append");
        let run = run.arg(word).exits(status);
        run.stderr_has("at the end, the guest was\n")
            .stderr_has(&format!("commands.c:{}\n", line_of("commands.c", text)));
        let frames = &sandbox.json("run.json")["backtraces"][0]["frames"];
        assert!(
            functions(frames).ends_with(&["obey", "from_zero_page", "start"]),
            "{run}"
        );
    }
}
