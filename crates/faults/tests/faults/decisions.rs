use std::collections::HashSet;
use std::iter::once;
use std::ops::Range;

use headcrash_faults::{Injector, Op, Rule};

use crate::rules;

fn injector(specs: &[&str]) -> Injector {
    Injector::new(&rules(specs), 0, 0)
}

/// The numbers, from 1, of the reads among the next `count` that fail.
fn failing_reads(injector: &mut Injector, count: u64) -> Vec<u64> {
    (1..=count)
        .filter(|_| {
            injector
                .decide(Op::Read, None, once(0..8))
                .outcome
                .is_some()
        })
        .collect()
}

fn bad_sector(injector: &mut Injector, sectors: Range<u64>) -> Option<u64> {
    let verdict = injector.decide(Op::Read, None, once(sectors));
    verdict.outcome.map(|firing| firing.lba)
}

#[test]
fn counting_keys_pick_among_the_matching_commands() {
    for (spec, expected) in [
        ("abrt,nth=3", &[3][..]),
        ("abrt,after=8", &[9, 10]),
        ("abrt,every=4", &[4, 8]),
        ("abrt,times=2", &[1, 2]),
        ("abrt,after=3,every=2,times=3", &[4, 6, 8]),
        ("abrt,prob=0", &[]),
        ("abrt,prob=1,after=9", &[10]),
        ("abrt,lba=7,nth=2", &[2]),
        ("abrt,lba=8", &[]),
        ("abrt,op=write", &[]),
        ("abrt,disk=1", &[]),
    ] {
        let mut injector = injector(&[spec]);
        injector.decide(Op::Identify, None, once(0..0));
        assert_eq!(failing_reads(&mut injector, 10), expected, "{spec}");
        assert_eq!(injector.firings(), [expected.len() as u64]);
    }
}

#[test]
fn chance_depends_on_the_seed_and_disk_but_not_on_other_rules() {
    let run = |specs: &[&str], disk, seed| {
        failing_reads(&mut Injector::new(&rules(specs), disk, seed), 4000)
    };
    let alone = ["abrt,prob=0.25"];
    let failures = run(&alone, 0, 7);
    assert!((900..1100).contains(&failures.len()));
    assert_eq!(failures, run(&["lost-irq,prob=0.5", alone[0]], 0, 7));
    assert_ne!(failures, run(&alone, 0, 8));
    assert_ne!(failures, run(&alone, 1, 7));
}

#[test]
fn a_write_heals_only_the_sectors_it_covers() {
    let mut injector = injector(&["unc,lba=10..13", "unc,lba=20,heal=false"]);
    injector.written(8..12);
    assert_eq!(bad_sector(&mut injector, 0..30), Some(12));
    injector.written(0..30);
    assert_eq!(bad_sector(&mut injector, 0..20), None);
    assert_eq!(bad_sector(&mut injector, 0..30), Some(20));
}

#[test]
fn a_sector_cannot_be_healed_before_it_goes_bad() {
    let mut injector = injector(&["unc,lba=5,after=1"]);
    injector.written(0..8);
    assert_eq!(failing_reads(&mut injector, 3), [2, 3]);
    injector.written(0..8);
    assert_eq!(failing_reads(&mut injector, 3), []);
}

#[test]
fn rivals_yield_to_the_fault_that_a_command_meets_first() {
    let mut injector = injector(&[
        "bit-flip",
        "unc,lba=6",
        "unc,lba=2",
        "delay,for=1ms",
        "delay,for=2ms",
        "lost-irq",
        "hang,nth=2",
    ]);
    let mut fired = || -> Vec<usize> {
        let verdict = injector.decide(Op::Read, None, once(0..8));
        verdict.firings().map(|firing| firing.rule).collect()
    };
    assert_eq!(fired(), [2, 4, 5]);
    assert_eq!(fired(), [6]);
    assert_eq!(injector.firings(), [0, 0, 1, 0, 1, 1, 1]);
}

#[test]
fn a_command_with_several_ranges_counts_once() {
    let mut injector = injector(&["abrt,op=trim,lba=10..30,nth=2"]);
    let mut trim = || injector.decide(Op::Trim, None, [0..4, 12..14, 20..22]);
    assert_eq!(trim().outcome, None);
    assert_eq!(trim().outcome.map(|firing| firing.lba), Some(12));
}

#[test]
fn the_index_agrees_with_a_plain_set_of_bad_sectors() {
    let mut state = 1u64;
    let mut below = |limit: u64| {
        state = state
            .wrapping_mul(6_364_136_223_846_793_005)
            .wrapping_add(1);
        (state >> 33) % limit
    };
    for _ in 0..200 {
        let mut bad = HashSet::new();
        let mut rules: Vec<Rule> = Vec::new();
        for _ in 0..below(30) {
            let first = below(500);
            let last = first + below(6).pow(2);
            bad.extend(first..=last);
            rules.push(format!("unc,lba={first}..{last}").parse().unwrap());
        }
        let mut injector = Injector::new(&rules, 0, 0);
        for _ in 0..200 {
            let start = below(520);
            let sectors = start..start + below(12);
            if below(3) == 0 {
                bad.retain(|lba| !sectors.contains(lba));
                injector.written(sectors);
            } else {
                let expected = sectors.clone().find(|lba| bad.contains(lba));
                assert_eq!(bad_sector(&mut injector, sectors), expected);
            }
        }
    }
}
