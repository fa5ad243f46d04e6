//! QEMU's flags: which take a value, and what becomes of each.

use std::ffi::{OsStr, OsString};

use anyhow::{Context, Result, bail};
use headcrash_text::choose;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Treatment {
    Translated,
    /// It cannot change what a disk test shows.
    PassedOver,
    /// Why, and what to do in its place.
    Refused(&'static str),
}

pub(super) const NO_FLOPPY: &str = "this machine has no floppy drive; put the image on a CD with \
     `xorriso -as mkisofs -b floppy.img` and use -cdrom, or boot the kernel with -kernel";
pub(super) const NO_UEFI: &str =
    "this machine has no UEFI; leave it out to boot with SeaBIOS, or boot the kernel with -kernel";
pub(super) const OTHER_BUS: &str = "this machine has only IDE and SATA disks; use \
     `-drive file=FILE,if=ide`, or for SATA `--disk FILE` before --qemu";
pub(super) const NO_FOLDER: &str =
    "a folder cannot be a disk; make an image of it with `mke2fs -d` or `mcopy`, and use -hda";
const NO_MONITOR: &str = "there is no monitor to start the guest; leave it out";

/// Each row has names with spaces between. Those that end in `=` take a value.
const FLAGS: [(&str, Treatment); 12] = [
    (
        "hda= hdb= hdc= hdd= cdrom= drive= blockdev= snapshot device= kernel= initrd= append= bios= \
         boot= m= smp= M= machine= serial= chardev= debugcon= nographic curses display= no-reboot action= \
         s S gdb= nodefaults",
        Treatment::Translated,
    ),
    (
        "vga= vnc= spice= sdl std-vga full-screen no-frame no-quit alt-grab ctrl-grab show-cursor \
         portrait rotate= g= k= echr= audio= audiodev= soundhw= net= netdev= nic= redir= tftp= bootp= \
         smb= parallel= usb usbdevice= monitor= mon= qmp= qmp-pretty= d= D= dfilter= trace= msg= \
         name= uuid= smbios= pidfile= L= rtc= localtime startdate= clock= rtc-td-hack cpu= accel= \
         enable-kvm enable-hax no-kvm no-kvm-irqchip no-kqemu kernel-kqemu icount= singlestep \
         one-insn-per-tb tb-size= perfmap jitdump plugin= object= numa= mem-path= mem-prealloc \
         overcommit= balloon= global= no-shutdown no-acpi no-hpet no-fd-bootchk win2k-hack \
         nodefconfig no-user-config watchdog= watchdog-action= sandbox= seed= compat= semihosting \
         semihosting-config=",
        Treatment::PassedOver,
    ),
    ("fda= fdb=", Treatment::Refused(NO_FLOPPY)),
    ("pflash=", Treatment::Refused(NO_UEFI)),
    ("sd= mtdblock= iscsi=", Treatment::Refused(OTHER_BUS)),
    ("virtfs= fsdev=", Treatment::Refused(NO_FOLDER)),
    ("preconfig", Treatment::Refused(NO_MONITOR)),
    (
        "daemonize",
        Treatment::Refused("a run ends with its verdict; use the shell's & in its place"),
    ),
    (
        "loadvm= incoming=",
        Treatment::Refused("a guest always starts from power-on"),
    ),
    (
        "readconfig= set=",
        Treatment::Refused("give these settings as flags, such as -drive and -device"),
    ),
    (
        "acpitable= option-rom= fw_cfg= dtb= tpmdev=",
        Treatment::Refused(
            "the firmware's tables and files are fixed; -initrd hands a kernel a file",
        ),
    ),
    (
        "runas= chroot= run-with= add-fd=",
        Treatment::Refused("start headcrash with the user and the files that it should have"),
    ),
];

/// One flag of a command line.
pub(super) struct Flag<'a> {
    /// Without its dashes.
    pub(super) name: &'static str,
    /// Empty if it takes none.
    pub(super) value: &'a OsStr,
    pub(super) treatment: Treatment,
}

impl std::fmt::Display for Flag<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let space = if self.value.is_empty() { "" } else { " " };
        write!(f, "-{}{space}{}", self.name, self.value.display())
    }
}

/// Each flag's name, whether it takes a value, and its treatment.
pub(super) fn all() -> impl Iterator<Item = (&'static str, bool, Treatment)> {
    FLAGS.into_iter().flat_map(|(names, treatment)| {
        let flag =
            move |name: &'static str| (name.trim_end_matches('='), name.ends_with('='), treatment);
        names.split_whitespace().map(flag)
    })
}

/// Pairs flags with their values. A flag has one dash or two, and a word with none is `-hda`.
pub(super) fn read(words: &[OsString]) -> Result<Vec<Flag<'_>>> {
    let (mut flags, mut words) = (Vec::new(), words.iter());
    while let Some(word) = words.next() {
        let text = word.to_string_lossy();
        let Some(name) = text.strip_prefix("--").or(text.strip_prefix('-')) else {
            flags.push(Flag {
                name: "hda",
                value: word,
                treatment: Treatment::Translated,
            });
            continue;
        };
        let Some((name, takes_value, treatment)) = all().find(|(known, ..)| *known == name) else {
            bail!(
                "{text} is not a flag of QEMU's that Headcrash knows; {}",
                advice(name)
            );
        };
        let value = match takes_value {
            true => words
                .next()
                .with_context(|| format!("{text} needs a value"))?,
            false => OsStr::new(""),
        };
        flags.push(Flag {
            name,
            value,
            treatment,
        });
    }
    Ok(flags)
}

fn advice(name: &str) -> String {
    let own_name = name.split('=').next();
    let cli = <crate::commands::Cli as clap::CommandFactory>::command();
    let mut own = cli.get_subcommands().flat_map(clap::Command::get_arguments);
    if own.any(|option| option.get_long() == own_name) {
        return "Headcrash's own options go before --qemu, or in HEADCRASH_OPTIONS".into();
    }
    let names = Vec::from_iter(all().map(|(name, ..)| name));
    let suggestion = choose("flag", name, &names, |name| name).map_or_else(
        |unknown| unknown.nearest().map(str::to_owned),
        |other_case| Some(other_case.to_owned()),
    );
    suggestion.map_or("-help lists those".into(), |near| {
        format!("did you mean -{near}?")
    })
}
