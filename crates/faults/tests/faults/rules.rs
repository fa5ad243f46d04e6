use headcrash_faults::{DiskShape, Fill, Kind, Op, Rule, check};

use crate::{assert_mentions, rules};

#[test]
fn rules_print_in_a_form_that_parses_back() {
    for (typed, printed) in [
        ("unc,lba=1003", "unc,lba=1003"),
        (" UNC , LBA = 0X3EB..1_007 ,", "unc,lba=1003..1007"),
        ("unc,lba=5..,heal=no", "unc,heal=false,lba=5.."),
        ("idnf,lba=1..=2", "idnf,lba=1..2"),
        ("abrt,op=any,disk=1", "abrt,disk=1,op=any"),
        ("icrc,nth=3,op=write", "icrc,op=write,nth=3"),
        ("device-fault,after=0", "device-fault,after=0"),
        ("hang,times=1,op=identify", "hang,op=identify,times=1"),
        ("delay,for=1.5s", "delay,for=1s500ms"),
        ("lost-irq,prob=5%", "lost-irq,prob=0.05"),
        ("spurious-irq,every=2", "spurious-irq,every=2"),
        ("link-drop", "link-drop"),
        ("unplug", "unplug"),
        ("unplug,for=2M", "unplug,for=2m"),
        ("unplug,keep=NONE,for=1s", "unplug,for=1s,keep=none"),
        ("cache-loss,keep=none", "cache-loss"),
        (
            "cache-loss,op=any,keep=random",
            "cache-loss,keep=random,op=any",
        ),
        ("abrt,opcode=236", "abrt,opcode=0xec"),
        ("bit-flip,op=write", "bit-flip,op=write"),
        ("unc,noise=yes", "unc,noise"),
        ("bad-data,fill=1", "bad-data"),
        ("bad-data,fill=0x10", "bad-data,fill=16"),
        (
            "bad-data,op=write,fill=Stale",
            "bad-data,fill=stale,op=write",
        ),
        ("bad-data,fill=zeros", "bad-data,fill=zeros"),
        ("lost-write", "lost-write"),
        ("misdirected-write", "misdirected-write"),
        ("ignore-flush", "ignore-flush"),
        ("power-cut,keep=random,torn=false", "power-cut"),
        ("power-cut,torn,keep=none", "power-cut,keep=none,torn"),
    ] {
        let rule: Rule = typed.parse().unwrap();
        assert_eq!(rule.to_string(), printed);
        assert_eq!(printed.parse(), Ok(rule));
    }
}

#[test]
fn mistakes_are_quoted_and_explained() {
    for (typed, words) in [
        ("ucn,lba=1", &["'ucn'", "did you mean 'unc'"][..]),
        ("power_cut", &["'power_cut'", "'power-cut'"]),
        ("misdirected", &["did you mean 'misdirected-write'"]),
        ("explode", &["'explode'", "unc, idnf"]),
        ("", &["starts with its kind"]),
        ("lba=5,unc", &["starts with its kind"]),
        ("unc,lab=1", &["'lab'", "did you mean 'lba'"]),
        ("unc,probability=1", &["did you mean 'prob'"]),
        ("unc,op=reed", &["'reed'", "'read'"]),
        ("unc,lba", &["'lba' needs a value"]),
        ("unc,lba=9..3", &["'9..3'", "rising"]),
        ("unc,lba=-1", &["'-1'"]),
        ("unc,lba=99999999999999999999", &["'99999999999999999999'"]),
        ("unc,lba=1,lba=2", &["'lba' is given twice"]),
        ("unc,nth=0", &["'0'", "from 1"]),
        ("unc,prob=1.5", &["'1.5'"]),
        ("unc,prob=nan", &["'nan'"]),
        ("unc,torn", &["'torn'", "unc", "power-cut"]),
        ("abrt,keep=all", &["'keep'", "unplug", "cache-loss"]),
        ("abrt,opcode=0x100", &["'0x100'", "0xec"]),
        ("cache-loss,lba=3", &["'lba'", "flush"]),
        ("bad-data,fill=old", &["'old'", "stale, zeros"]),
        ("delay", &["for=50ms"]),
        ("delay,for=5", &["'5'", "unit"]),
        ("delay,for=100years", &["24h"]),
        ("power-cut,keep=non", &["'non'", "'none'"]),
        ("lost-write,op=read", &["lost-write", "op=read"]),
        ("ignore-flush,lba=3", &["'lba'", "flush"]),
        ("hang,op=identify,lba=3", &["'lba'", "identify"]),
        ("abrt,nth=3,times=2", &["'nth'", "'times'"]),
        ("abrt,nth=3,every=2", &["'nth'", "'every'"]),
    ] {
        assert_mentions(&typed.parse::<Rule>().unwrap_err().to_string(), words);
    }
}

#[test]
fn set_up_commands_are_spared_unless_asked_for() {
    for kind in ["abrt", "hang", "icrc", "lost-irq", "unplug", "power-cut"] {
        let pair = rules(&[kind, &format!("{kind},op=any")]);
        assert!(pair[0].selects(Op::Read) && pair[0].selects(Op::Write));
        for op in [Op::Identify, Op::Other] {
            assert!(!pair[0].selects(op) && pair[1].selects(op), "{kind} {op}");
        }
    }
}

#[test]
fn rules_must_fit_the_disks() {
    let shape = |sectors, has_link| DiskShape { sectors, has_link };
    let disks = [shape(100, true), shape(2000, false)];
    let fitting = ["unc,lba=1999", "unc,disk=0,lba=99..", "link-drop,disk=0"];
    assert_eq!(check(&rules(&fitting), &disks), Ok(()));

    for (spec, words) in [
        ("unc,lba=2000", &["sector 2000", "disk 1"][..]),
        ("unc,disk=0,lba=50..100", &["sector 100", "disk 0"]),
        ("hang,disk=2", &["no disk 2"]),
        ("link-drop", &["link-drop", "disk 1", "IDE"]),
    ] {
        let error = check(&rules(&[spec]), &disks).unwrap_err();
        assert_mentions(&error.to_string(), words);
    }
    assert!(check(&rules(&["hang"]), &[]).is_err());
}

#[test]
fn another_kind_keeps_the_selectors() {
    let stale = Kind::BadData { fill: Fill::Stale };
    for (rule, twin) in [
        ("unc,disk=1,lba=7", "bad-data,fill=stale,disk=1,lba=7"),
        ("abrt,op=write,nth=3", "bad-data,fill=stale,op=write,nth=3"),
        ("lost-write,nth=3", "bad-data,fill=stale,op=write,nth=3"),
    ] {
        let changed = rule.parse::<Rule>().unwrap().with_kind(stale);
        assert_eq!(twin.parse(), Ok(changed));
    }
}

#[test]
fn the_silent_kinds_are_those_that_report_success() {
    let silent = Kind::ALL.iter().filter(|kind| kind.is_silent());
    assert_eq!(
        Vec::from_iter(silent.map(|kind| kind.name())).join(" "),
        "bit-flip bad-data lost-write misdirected-write ignore-flush"
    );
}

#[test]
fn a_spin_up_is_not_dormant_once_the_power_mode_may_have_shown_it() {
    let is_dormant = |rule: &str, reads, others| {
        (rule.parse::<Rule>().unwrap()).is_dormant_after(0, [reads, 0, 0, 0, 0, others])
    };
    assert!(!is_dormant("delay,for=3s,op=read,nth=5", 4, 1));
    assert!(is_dormant("delay,for=3s,op=read,nth=5", 4, 0));
    assert!(is_dormant("delay,for=3s,op=read,nth=5", 3, 1));
    assert!(is_dormant("delay,for=3ms,op=read,nth=5", 4, 1));
}
