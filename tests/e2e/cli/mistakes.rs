//! What cannot run gets status 2 and a line that says what to do.

use std::fs::File;

use super::{hosted, shell};
use crate::support::Sandbox;

#[test]
fn mistyped_options_are_refused_before_boot() {
    let sandbox = Sandbox::new();
    sandbox.write("plan.toml", "[[fault]]\nkind = \"unc\"\nlba = 5000\n");
    for (words, said) in [
        ("--fault unk", "'unk'; did you mean 'unc'?"),
        ("--fault unc,lab=3", "'lab'; did you mean 'lba'?"),
        ("--fault unc,lba=2048", "no sector 2048"),
        ("--fault unc,disk=1", "no disk 1"),
        ("--faults plan.toml", "plan.toml:1: "),
        ("--faults absent.toml", "absent.toml"),
        ("--quirk slow-lnk", "did you mean 'slow-link'?"),
        ("--allow everything", "unknown finding 'everything'"),
        ("--disk size=1M,bus=ida", "did you mean 'ide'?"),
        ("--disk size=1M,bus=ide --fault link-drop", "link-drop"),
        ("--disk absent.img", "truncate -s"),
        ("--disk .", "name an image file"),
        ("--timeout soon", "such as 500ms"),
        ("--initrd plan.toml", "--kernel"),
        ("--kernel plan.toml", "--backend kvm"),
        ("--report absent/r.json", "cannot create absent/r.json"),
        ("--append verfy", "'verfy'; did you mean 'verify'?"),
        ("--memroy 1G", "'--memory'"),
        ("-kernel os.elf", "use --kernel"),
        ("-hda a.img", "use --disk FILE,bus=ide"),
        ("--drive file=a.img", "use --disk"),
        ("a.img", "--disk a.img"),
    ] {
        let run = hosted(&sandbox, "--disk size=1M").words(words).exits(2);
        run.stderr_has(said).never_says("PASS");
    }
}

#[test]
fn a_file_that_is_no_kernel_is_refused_with_or_without_kvm() {
    let sandbox = Sandbox::new();
    sandbox.write("notes.txt", "not a kernel");
    sandbox.image("huge.img", 1 << 40);
    for (kernel, said) in [
        ("notes.txt", "Multiboot"),
        ("absent.elf", "check the path"),
        ("huge.img", "--disk"),
    ] {
        let run = sandbox.headcrash("run --kernel").arg(kernel).exits(2);
        run.stderr_has(kernel).stderr_has(said);
    }
}

#[test]
fn an_endless_or_huge_input_is_refused_before_it_fills_memory() {
    let sandbox = Sandbox::new();
    sandbox.image("large.img", 900 << 20);
    sandbox.write("kernel", b"\x7FELF");
    let endless = "/dev/zero; check the path: it is a device that never ends";
    for (command, said) in [
        ("headcrash run --kernel /dev/zero", endless),
        ("headcrash run --disk size=1M --bios /dev/zero", endless),
        (
            "headcrash run --kernel kernel --memory 3G --initrd /dev/zero",
            endless,
        ),
        ("headcrash run --kernel large.img", "Multiboot"),
        ("headcrash run --kernel <(yes)", "Multiboot"),
        (
            "headcrash run --kernel kernel --memory 20M --module <(yes)",
            "--memory",
        ),
        (
            "headcrash run --kernel kernel --symbols /dev/zero",
            "regular file",
        ),
        ("headcrash run --faults /dev/zero", "never ends"),
        ("headcrash run --faults <(yes)", "16 MiB"),
        ("headcrash cachesim --blocks 8 /dev/zero", "never ends"),
        (
            "headcrash cachesim --blocks 8 - </dev/urandom",
            "never ends",
        ),
        ("headcrash cachesim --blocks 8 large.img", "not a text file"),
        (
            "headcrash cachesim --blocks 8 <(gzip -1 </dev/zero)",
            "not a text file",
        ),
        ("headcrash view /dev/zero -o page.html", "not a trace"),
    ] {
        let capped = shell(&sandbox, &format!("ulimit -v 500000; {command}"));
        capped.exits(2).stderr_has(said);
    }
}

#[test]
fn a_locked_image_is_refused() {
    let sandbox = Sandbox::new();
    let holder = File::open(sandbox.image("a.img", 1 << 20)).unwrap();
    holder.lock().unwrap();
    hosted(&sandbox, "--disk a.img")
        .exits(2)
        .stderr_has("locked");
}

#[test]
fn no_output_overwrites_an_input_under_any_name() {
    let sandbox = Sandbox::new();
    let (image, plan) = (vec![7; 4096], "[[fault]]\nkind = \"icrc\"\n");
    sandbox.write("a.img", &image);
    sandbox.write("plan.toml", plan);
    sandbox.write("old.json", "kept");
    std::os::unix::fs::symlink("a.img", sandbox.path("soft")).unwrap();
    std::fs::hard_link(sandbox.path("a.img"), sandbox.path("hard")).unwrap();
    for words in [
        "--report a.img",
        "--trace ./soft",
        "--record hard",
        "--report old.json --trace plan.toml",
        "--report old.json --trace old.json",
        "--report new --record ./new",
    ] {
        let run = hosted(&sandbox, "--disk a.img --faults plan.toml").words(words);
        run.exits(2).stderr_has("would overwrite");
    }
    hosted(&sandbox, "--report old.json --trace absent/t").exits(2);
    assert!(sandbox.read("a.img") == image);
    assert_eq!(sandbox.text("plan.toml"), plan);
    assert_eq!(sandbox.text("old.json"), "kept");
    assert!(!sandbox.path("new").exists());
}
