//! A machine, a fault plan and guest settings, all drawn from one seed.

use std::ops::RangeInclusive;

use headcrash_devices::Quirk;

use crate::guest::image::{Image, split_mix};
use crate::support::Sandbox;

pub(super) const VERIFY_BYTES: u64 = 96 << 10;

/// The kinds that a driver can see.
const LOUD: [&str; 13] = [
    "unc",
    "unc,heal=false",
    "idnf",
    "abrt",
    "icrc",
    "device-fault",
    "hang",
    "delay,for=3ms",
    "lost-irq",
    "spurious-irq",
    "unplug,for=1us",
    "unplug,for=300ms",
    "link-drop",
];
/// Loud kinds that may outlast the guest's patience.
const LASTING: [&str; 3] = ["unplug", "unplug,for=9s", "delay,for=2500ms"];
/// The silent kinds that change what is read. `ignore-flush` needs a power cut to show.
pub(super) const CORRUPTING: [&str; 4] = [
    "bit-flip",
    "bit-flip,op=write",
    "lost-write",
    "misdirected-write",
];

/// What a scenario's plan is made of.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Theme {
    /// Three loud firings at most, which the guest must survive.
    Passing,
    /// Any loud rules.
    Loud,
    /// Any loud rules, and a power cut.
    PowerCut,
    /// Silent rules only.
    Silent,
    /// Rules of all kinds.
    Everything,
}

pub(super) struct Scenario {
    pub(super) theme: Theme,
    pub(super) images: Vec<Image>,
    /// The options of `headcrash run`, but `--append`.
    pub(super) options: Vec<String>,
    pub(super) command_line: String,
    /// Blocks are smaller than sectors, so the guest reads bytes only to replace them.
    pub(super) rewrites_sectors: bool,
}

struct Dice {
    seed: u64,
    rolls: u64,
}

impl Dice {
    fn roll(&mut self, range: RangeInclusive<u64>) -> u64 {
        self.rolls += 1;
        range.start() + split_mix(self.seed, self.rolls) % (range.end() - range.start() + 1)
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.roll(0..=choices.len() as u64 - 1) as usize]
    }

    fn one_in(&mut self, chances: u64) -> bool {
        self.roll(1..=chances) == 1
    }
}

struct Disk {
    bus: &'static str,
    sector_size: u64,
    sectors: u64,
}

impl Scenario {
    pub(super) fn new(sandbox: &Sandbox, seed: u64) -> Scenario {
        use Theme::{Everything, Loud, Passing, PowerCut, Silent};
        let dice = &mut Dice { seed, rolls: 0 };
        let theme = dice.pick(&[Passing, Loud, Loud, PowerCut, PowerCut, Silent, Everything]);
        let disks: Vec<Disk> = (0..dice.roll(1..=3)).map(|_| disk(dice)).collect();

        let (mut images, mut options) = (Vec::new(), vec![format!("--seed={seed}")]);
        for (number, disk) in disks.iter().enumerate() {
            let (
                name,
                Disk {
                    bus, sector_size, ..
                },
            ) = (format!("{number}.img"), disk);
            images.push(Image::bare(
                sandbox,
                &name,
                disk.sectors * sector_size,
                *sector_size,
            ));
            options.push(format!("--disk={name},bus={bus},sector={sector_size}"));
        }
        let rival = dice.pick(&[Quirk::FloatingFf, Quirk::Floating7f]);
        // The images are judged afterwards, so each disk must keep its size.
        let is_large = disks.iter().any(|disk| disk.sectors >= 1 << 28);
        let resizes = |quirk: Quirk| quirk.grows_disks() || is_large && quirk == Quirk::NoLba48;
        let quirks = Quirk::ALL
            .iter()
            .filter(|&&quirk| quirk != rival && !resizes(quirk) && dice.one_in(3));
        options.extend(quirks.map(|quirk| format!("--quirk={}", quirk.name())));
        let rules = plan(dice, theme, &disks).into_iter();
        options.extend(rules.map(|rule| format!("--fault={rule}")));

        let profile = dice.pick(&[
            "default",
            "default",
            "minios",
            "v6",
            "linux-0.11",
            "linux-2.6",
        ]);
        let mut command_line = format!("verify size={VERIFY_BYTES} profile={profile}");
        command_line += &format!(" tasks={}", dice.pick(&[1, 2, 4, 12]));
        for setting in [" irq=intx", " ncq=off", " merge=off", " cache=64K"] {
            command_line += if dice.one_in(4) { setting } else { "" };
        }
        options.push(format!("--cpus={}", dice.pick(&[1, 1, 2, 4, 7])));
        command_line += if dice.one_in(4) { " cache-min=16K" } else { "" };
        let small_blocks = matches!(profile, "v6" | "linux-0.11");
        Scenario {
            theme,
            images,
            options,
            command_line,
            rewrites_sectors: small_blocks && disks.iter().any(|disk| disk.sector_size > 512),
        }
    }
}

fn disk(dice: &mut Dice) -> Disk {
    let sector_size = dice.pick(&[512, 512, 4096]);
    // The smallest is written all over, so that requests merge and rules with `lba` hit.
    let bytes = dice.pick(&[VERIFY_BYTES, VERIFY_BYTES, 1 << 20, 3 << 40]);
    Disk {
        bus: dice.pick(&["ide", "ahci"]),
        sector_size,
        sectors: bytes / sector_size + dice.roll(0..=3),
    }
}

fn plan(dice: &mut Dice, theme: Theme, disks: &[Disk]) -> Vec<String> {
    let kinds = match theme {
        Theme::Passing => LOUD.to_vec(),
        Theme::Loud | Theme::PowerCut => [&LOUD[..], &LASTING].concat(),
        Theme::Silent => CORRUPTING.to_vec(),
        Theme::Everything => [&LOUD[..], &LASTING, &CORRUPTING, &["ignore-flush"]].concat(),
    };
    let mut rules: Vec<String> = (0..dice.roll(1..=3))
        .map(|_| {
            let number = dice.roll(0..=disks.len() as u64 - 1);
            let disk = &disks[number as usize];
            let kind = match dice.pick(&kinds) {
                "link-drop" if disk.bus == "ide" => "icrc",
                kind => kind,
            };
            let commands = commands(dice, kind, disk);
            format!("{kind},disk={number}{commands}{}", schedule(dice, theme))
        })
        .collect();
    if theme == Theme::PowerCut || theme == Theme::Everything && dice.one_in(2) {
        let keep = dice.pick(&["none", "all", "random", "random,torn"]);
        rules.push(format!("power-cut,keep={keep},nth={}", dice.roll(10..=110)));
    }
    rules
}

fn commands(dice: &mut Dice, kind: &str, disk: &Disk) -> String {
    let silent = CORRUPTING.contains(&kind) || kind == "ignore-flush";
    match dice.roll(0..=3) {
        0 if kind != "ignore-flush" => {
            let first = dice.roll(0..=VERIFY_BYTES / disk.sector_size - 1);
            let last = (first + dice.pick(&[0, 0, 9])).min(disk.sectors - 1);
            format!(",lba={first}..{last}")
        }
        1 | 2 if !silent => {
            let ops = ["any", "any", "read", "write", "write", "flush", "other"];
            format!(",op={}", dice.pick(&ops))
        }
        _ => String::new(),
    }
}

fn schedule(dice: &mut Dice, theme: Theme) -> String {
    let soon = dice.pick(&[2, 12, 40]);
    match dice.roll(0..=4) {
        _ if theme == Theme::Passing => format!(",nth={}", dice.roll(1..=soon)),
        0 => format!(",after={}", dice.roll(1..=soon)),
        1 => format!(",every={}", dice.roll(2..=9)),
        2 => format!(",prob=0.{:02}", dice.roll(1..=40)),
        _ => format!(",after={},times={}", dice.roll(1..=soon), dice.roll(1..=7)),
    }
}
