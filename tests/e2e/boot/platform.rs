use super::{SURVEY, sandbox_with};
use crate::rig;

#[test]
#[ignore = "needs KVM and gcc"]
fn kvm_a_kernel_finds_the_tables_and_legacy_devices() {
    let run = sandbox_with(&["multiboot.elf"])
        .headcrash("run --kernel multiboot.elf --append survey --disk size=1M,bus=ide")
        .passes();
    run.stdout_has("cmos memory f00\ncmos disks f0\n");
    for lines in SURVEY {
        run.stdout_has(lines);
    }
}

#[test]
#[ignore = "needs KVM and gcc"]
fn kvm_piped_input_arrives_whole() {
    let line = "the quick brown fox ".repeat(40) + "\n";
    sandbox_with(&["multiboot.elf"])
        .headcrash("run --kernel multiboot.elf --append echo")
        .stdin(&line)
        .passes()
        .stdout_has(&format!("]\n{}", line.to_uppercase()));
}

#[test]
#[ignore = "needs KVM and gcc"]
fn kvm_the_screen_is_shown_on_request_or_when_a_silent_guest_fails() {
    const TEXT: &str = "On the screen ╔═╗";
    let sandbox = sandbox_with(&["silent.elf"]);
    let run = |commands| {
        sandbox
            .headcrash("run --kernel silent.elf --append")
            .arg(commands)
    };
    run("screen").passes().never_says(TEXT);
    run("screen fail").exits(1).stderr_has(TEXT);
    let shown = run("screen").arg("--screen").passes();
    assert!((shown.stdout + &shown.stderr).contains(TEXT));
}

#[test]
#[ignore = "needs KVM and gcc"]
fn kvm_port_e9_reaches_the_console_only_on_request() {
    let sandbox = sandbox_with(&["silent.elf"]);
    let run = || sandbox.headcrash("run --kernel silent.elf --append debugcon");
    assert_eq!(run().passes().stdout, "");
    assert_eq!(run().arg("--debugcon").passes().stdout, "~");
}

#[test]
#[ignore = "needs the nested rig, gcc and GRUB"]
fn rig_interrupts_every_loader_grub_and_doctor_work_on_ordinary_kvm() {
    let sandbox = sandbox_with(&["multiboot.elf", "pvh.elf", "higher-half.elf", "grub.img"]);
    let script = r#"
        run() { "$HEADCRASH" run --timeout 200s --strict "$@"; }
        run --kernel multiboot.elf --append interrupts
        run --kernel pvh.elf
        run --kernel higher-half.elf
        for bus in ahci ide; do
            run --bios /usr/share/seabios/bios-256k.bin --disk grub.img,bus=$bus >$bus.log
        done
        "$HEADCRASH" doctor >doctor.log
    "#;
    rig::script(&sandbox, script)
        .passes()
        .stdout_has("interrupted by the timer\ninterrupted by the serial port\n")
        .stdout_has("interrupted by the clock\ninterrupted by pin 2 of the I/O APIC\n")
        .stdout_has("pvh 336ec578")
        .stdout_has("running at ffffffff80100000");

    for log in ["ahci.log", "ide.log"].map(|name| sandbox.text(name)) {
        let from_grub = ["loader GRUB", "module note size 9: from ext2\n"];
        for lines in from_grub.iter().chain(&SURVEY) {
            assert!(log.contains(lines), "no {lines:?} in:\n{log}");
        }
    }
    let doctor = sandbox.text("doctor.log");
    assert_eq!(doctor.matches(" yes\n").count(), 5, "{doctor}");
    assert!(doctor.contains("every clock follows"), "{doctor}");
}

#[test]
#[ignore = "needs KVM and gcc"]
fn kvm_a_screenshot_shows_the_frame_buffer_or_the_text() {
    let sandbox = sandbox_with(&["painter.elf"]);
    let shoot = |words| {
        let run = sandbox
            .headcrash("run --kernel painter.elf --prompt $ --input paint --screenshot screen.png");
        run.words(words).passes();
        let file = std::io::Cursor::new(sandbox.read("screen.png"));
        let mut reader = png::Decoder::new(file).read_info().unwrap();
        let mut pixels = vec![0; reader.output_buffer_size().unwrap()];
        let frame = reader.next_frame(&mut pixels).unwrap();
        ((frame.width, frame.height), pixels)
    };
    let (size, pixels) = shoot("--framebuffer 640x480");
    assert_eq!(size, (640, 480));
    let (first_row, rest) = pixels.split_at(640 * 3);
    assert!(first_row == [255, 0, 0].repeat(640) && rest.iter().all(|&byte| byte == 0));

    let (size, pixels) = shoot("--append keyboard --keyboard --screen");
    assert_eq!(size, (640, 400));
    let lit = pixels.iter().rposition(|&byte| byte != 0).unwrap();
    assert_eq!(lit / (640 * 3 * 16), 3, "the last prompt is on row 3");
}
