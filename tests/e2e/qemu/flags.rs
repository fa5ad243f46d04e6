use crate::support::Sandbox;

fn sandbox() -> Sandbox {
    let sandbox = Sandbox::new();
    for name in ["a", "b", "c", "a,b", "cd"] {
        sandbox.image(name, 1 << 20);
    }
    sandbox
}

#[test]
fn what_cannot_be_offered_is_refused_with_what_to_use() {
    let sandbox = sandbox();
    for (flags, complaint) in [
        ("-fda a", "-fda a: this machine has no floppy"),
        ("-drive file=a,if=virtio", "if=ide"),
        (
            "-drive file=a,if=none,id=d -device nvme,drive=d",
            "-device nvme,drive=d: ",
        ),
        (
            "-drive file=a,if=none,id=d -device usb-storage,drive=d",
            "--disk FILE",
        ),
        ("-drive file=a,format=vdi", "qemu-img convert -f vdi"),
        ("-hda fat:rw:folder", "mke2fs -d"),
        ("-hda blkdebug:rules:a", "--fault"),
        ("-hda a -bios OVMF.fd", "no UEFI"),
        ("-hda a -M microvm", "-M q35"),
        ("-hda a -preconfig", "-preconfig: "),
        ("-hda a -hda b", "index 0 already"),
        ("-drive file=a,b", "write ,, for a comma"),
        ("-hda missing", "cannot open missing"),
        ("-device ide-hd,drive=d", "id=d"),
        (
            "-drive file=a,if=none,id=d -device ide-hd,drive=d,bus=ahci.0",
            "bus ahci.0",
        ),
        ("-hda a -serial chardev:log", "id=log"),
        ("-hda a -m lots", "'lots' is not a size"),
        ("-hda a -m", "-m needs a value"),
        ("-hda a -nografic", "did you mean -nographic?"),
        ("-hda a --strict", "go before --qemu"),
        ("-nographic", "nothing to boot"),
    ] {
        sandbox
            .headcrash("run --qemu")
            .words(flags)
            .exits(2)
            .stderr_has(complaint);
    }
}

#[test]
#[ignore = "needs KVM, gcc and SeaBIOS"]
fn kvm_each_form_becomes_our_options() {
    let sandbox = sandbox();
    let shell = crate::boot::sandbox_with(&["shell.elf"]).read("shell.elf");
    sandbox.write("k", shell);
    for (flags, options) in [
        (
            "-hdb b a -cdrom cd -boot d",
            "--boot cdrom --memory 128M --disk a,bus=ide,port=0 --disk b,bus=ide,port=1 --cdrom cd,port=2",
        ),
        (
            "--drive file=a,,b,index=1,format=raw -drive file=c -snapshot -m 1.5G",
            "--boot disk --memory 1536M --disk c,bus=ide,port=0,snapshot --disk a,,b,bus=ide,port=1,snapshot,format=raw",
        ),
        (
            "-drive file=a,if=none,id=d -device ide-hd,drive=d,bus=ide.1,unit=1,serial=S",
            "--disk a,bus=ide,port=3,serial=S",
        ),
        (
            "-hdb a -cdrom cd -M q35,smm=off",
            "--disk a,port=1 --cdrom cd,bus=ahci,port=2",
        ),
        (
            "-device ahci,id=s -device ide-hd,drive=d,bus=s.4,bootindex=0 -drive id=d,if=none,file=b -hda a",
            "--disk b,port=4 --disk a,bus=ide,port=0",
        ),
        (
            "-device ahci -drive id=d,if=none,file=cd -device ide-cd,drive=d,bus=ide.3",
            "--cdrom cd,bus=ahci,port=1",
        ),
        (
            "-blockdev file,node-name=f,filename=a -blockdev {\"driver\":\"raw\",\"node-name\":\"d\",\"file\":\"f\"} -device ide-hd,drive=d,bus=ide.1",
            "--disk a,bus=ide,port=2,format=raw",
        ),
        (
            "-kernel k -initrd b,c -append x -m size=64,slots=2",
            "--kernel k --module b --module c --append x --memory 64M",
        ),
        (
            "-kernel k -serial file:log -serial mon:stdio -debugcon file:e9",
            "--com1 log --com2 console --e9 e9",
        ),
        (
            "-kernel k -chardev stdio,id=c,logfile=log,logappend=on -device isa-serial,chardev=c",
            "--com1 console --com1 log,append",
        ),
        (
            "-kernel k -device isa-debug-exit -display curses",
            "--exit-port 0x501 --screen --keyboard",
        ),
    ] {
        let run = sandbox.headcrash("run --timeout 1ms --report run.json --qemu");
        run.words(flags).exits(124);
        let command = sandbox.json("run.json")["command"]
            .as_str()
            .unwrap()
            .to_owned();
        let mut rest = command.as_str();
        for option in options.split("--").skip(1) {
            let found = rest.split_once(&format!("--{}", option.trim_end()));
            rest = found
                .unwrap_or_else(|| panic!("{flags}: no --{option} in {command}"))
                .1;
        }
    }
}

#[test]
#[ignore = "needs KVM and gcc"]
fn kvm_a_line_runs_with_one_note_for_what_cannot_matter() {
    let sandbox = crate::console::sandbox();
    let flags = "-kernel shell.elf -hda disk.img -serial stdio -vga std -net nic -net user -device sb16 -smp 2";
    let run = sandbox
        .headcrash("run --prompt $ --input read --qemu")
        .words(flags)
        .passes();
    run.stdout_has("sector one\n")
        .stderr_has("note: passed over QEMU's -vga, -net, -device sb16\n");
    let sweep = "sweep --kinds unc --prompt $ --input read --crash-on panic --qemu";
    sandbox
        .headcrash(sweep)
        .words(flags)
        .exits(1)
        .stdout_has("crashed");
}
