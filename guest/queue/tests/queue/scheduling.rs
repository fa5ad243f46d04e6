//! Merging, and which request goes first.

use headcrash_queue::Settings;
use headcrash_rt::block;
use headcrash_rt::block::Op::{Flush, Read, Write};

use crate::rig::{DISK, Rig, SERVICE_TIME, Shape};

#[test]
fn adjacent_requests_of_one_kind_become_one_command() {
    let mut rig = Rig::new(Shape::default());
    for (op, lba) in [
        (Read, 11),
        (Read, 13),
        (Read, 10),
        (Read, 12),
        (Write, 14),
        (Read, 15),
    ] {
        rig.sector(op, lba);
    }
    assert_eq!(rig.results(), [Ok(()); 6]);
    assert_eq!(rig.log(), [(Read, 10, 4), (Read, 15, 1), (Write, 14, 1)]);
    let stats = rig.queue.stats();
    assert_eq!((stats.requests, stats.merges, stats.commands), (6, 3, 3));
}

#[test]
fn merging_keeps_within_the_drivers_limits_and_can_be_turned_off() {
    for (merge, commands) in [(true, 3), (false, 20)] {
        let mut shape = Shape::default();
        shape.settings.merge = merge;
        let mut rig = Rig::new(shape);
        (0..20).for_each(|lba| rig.sector(Write, lba));
        assert_eq!(rig.results(), [Ok(()); 20]);
        assert_eq!(rig.log().len(), commands);
    }
}

#[test]
fn reads_overtake_delayed_writes_but_not_those_they_overlap() {
    let mut rig = Rig::new(Shape::default());
    for (op, lba) in [(Write, 0), (Write, 10), (Read, 10), (Read, 20)] {
        rig.sector(op, lba);
    }
    rig.settle();
    let order = [(Read, 20, 1), (Write, 0, 1), (Write, 10, 1), (Read, 10, 1)];
    assert_eq!(rig.log(), order);
}

#[test]
fn overdue_writes_take_every_other_turn() {
    let mut rig = Rig::new(Shape::default());
    (0..3).for_each(|n| rig.sector(Write, 1000 + 2 * n));
    (0..100).for_each(|n| rig.sector(Read, 2 * n));
    rig.settle();
    let log = rig.log();
    let turns: Vec<_> = (0..log.len()).filter(|&n| log[n].0 == Write).collect();
    let due = (Settings::default().write_deadline.as_millis() / SERVICE_TIME.as_millis()) as usize;
    assert_eq!(turns, [due, due + 2, due + 4]);
}

#[test]
fn the_drives_depth_is_used_and_a_flush_runs_alone() {
    let mut rig = Rig::new(Shape {
        depth: 8,
        ..Shape::default()
    });
    (0..20).for_each(|n| rig.sector(Write, 2 * n));
    let runtime = rig.executor.runtime();
    rig.executor
        .block_on(runtime.sleep(SERVICE_TIME / 2))
        .unwrap();
    rig.sector(Flush, 0);
    rig.sector(Flush, 0);
    assert_eq!(rig.results(), [Ok(()); 22]);
    assert_eq!(rig.platter(0).most_at_once, 8);
    assert_eq!((rig.log()[8], rig.log().len()), ((Flush, 0, 0), 21));
}

#[test]
fn endless_flushes_let_reads_and_writes_through() {
    let mut rig = Rig::new(Shape::default());
    let runtime = rig.executor.runtime();
    for _ in 0..2 {
        let queue = rig.queue.clone();
        runtime.spawn(async move { while block::flush(&*queue, DISK).await.is_ok() {} });
        (rig.executor.block_on(runtime.sleep(SERVICE_TIME / 3))).unwrap();
    }
    rig.sector(Write, 5);
    rig.sector(Read, 9);
    (rig.executor.block_on(runtime.sleep(5 * SERVICE_TIME))).unwrap();
    let ops = Vec::from_iter(rig.log().iter().map(|seen| seen.0));
    assert_eq!(ops, [Flush, Read, Flush, Write, Flush]);
}
