//! Dispatch, the uncached path, and the order of overlapping requests.

use std::time::Duration;

use headcrash_rt::block::{BlockIo, DeviceId, IoError, Op, Urgency};
use headcrash_rt::{DmaBuffer, Halt};

use crate::rig::{DISK, Rig, SECTORS, Shape};

#[test]
fn hd_service_sleeps_until_there_is_a_request() {
    let mut rig = Rig::new(Shape::default());
    let idle = rig.executor.block_on(std::future::pending::<()>());
    assert_eq!(idle, Err(Halt::Deadlock));
    assert_eq!(rig.executor.runtime().now(), Duration::ZERO);

    rig.write(DISK, 1024, &[7; 512]).unwrap();
    assert_eq!(rig.read(DISK, 1024, 512), Ok(vec![7; 512]));
    assert_eq!(rig.log(), [(Op::Write, 2, 1), (Op::Read, 2, 1)]);
}

#[test]
fn the_device_number_selects_the_drive() {
    let mut rig = Rig::new(Shape::default());
    rig.write(DeviceId::new(1, 0), 0, &[7; 512]).unwrap();
    assert_eq!((rig.platter(0).bytes[0], rig.platter(1).bytes[0]), (0, 7));
    for missing in [DeviceId::new(2, 0), DeviceId::new(0, 1)] {
        assert_eq!(rig.read(missing, 0, 512), Err(IoError::NoDevice));
        assert_eq!(rig.queue.geometry(missing), None);
    }
}

#[test]
fn a_request_past_the_end_never_reaches_the_drive() {
    let mut rig = Rig::new(Shape::default());
    for position in [SECTORS * 512 - 511, SECTORS * 512, u64::MAX - 10] {
        assert_eq!(rig.read(DISK, position, 512), Err(IoError::OutOfRange));
    }
    assert_eq!(rig.read(DISK, 100, 0), Ok(Vec::new()));
    assert_eq!(rig.log(), []);
}

#[test]
fn part_of_a_sector_is_written_without_losing_its_neighbours() {
    let mut rig = Rig::new(Shape::default());
    rig.platter(0).bytes.fill(1);
    rig.write(DISK, 500, &[2; 1100]).unwrap();
    let expected = [vec![1; 500], vec![2; 1100], vec![1; 448]].concat();
    assert_eq!(rig.platter(0).bytes[..2048], expected);
    let (read, write) = (Op::Read, Op::Write);
    let ends_are_read_first = [
        (read, 0, 1),
        (write, 0, 1),
        (write, 1, 2),
        (read, 3, 1),
        (write, 3, 1),
    ];
    assert_eq!(rig.log(), ends_are_read_first);
}

#[test]
fn part_of_an_unreadable_sector_is_not_written() {
    let mut rig = Rig::new(Shape::default());
    let error = IoError::Media { lba: 0 };
    rig.fail(move |(op, ..)| (op == Op::Read).then_some(error));
    assert_eq!(rig.write(DISK, 10, &[2; 10]), Err(error));
    assert!(rig.log().iter().all(|&(op, ..)| op == Op::Read));
}

#[test]
fn a_long_request_is_split() {
    let mut rig = Rig::new(Shape::default());
    let data: Vec<u8> = (0..70 * 512_u32).map(|index| (index % 251) as u8).collect();
    rig.write(DISK, 512, &data).unwrap();
    let pieces = [(1, 32), (33, 32), (65, 6)].map(|(lba, count)| (Op::Write, lba, count));
    assert_eq!(rig.log(), pieces);
    assert_eq!(rig.read(DISK, 512, data.len()), Ok(data));
}

/// Everything is submitted at once, to a drive that completes in any order and sometimes fails.
#[test]
fn overlapping_requests_take_effect_in_the_order_submitted() {
    const SPAN: usize = 96 << 10;
    for seed in 0..60 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut rig = Rig::new(Shape {
            depth: rng.usize(1..=8),
            sector_size: if rng.bool() { 512 } else { 4096 },
            seed,
            ..Shape::default()
        });
        let mut commands = 0;
        rig.fail(move |_| {
            commands += 1;
            (commands % 7 == 0).then_some(IoError::Link)
        });
        let mut model = vec![0; SPAN];
        let mut expected = Vec::new();
        for _ in 0..80 {
            let grain = rng.choice([1, 512, 4096]).unwrap();
            let most = rng.choice([4096, 4096, 40_960]).unwrap();
            let len = rng.usize(1..=most / grain) * grain;
            let position = rng.usize(..=(SPAN - len) / grain) * grain;
            let mut buffer = match rng.u8(..5) {
                0 => DmaBuffer::on_heap(len),
                _ => rig.queue.allocate(len).unwrap(),
            };
            let op = rng.choice([Op::Read, Op::Write]).unwrap();
            if op == Op::Write {
                rng.fill(&mut buffer);
                model[position..][..len].copy_from_slice(&buffer);
            }
            expected.push((Ok(()), model[position..][..len].to_vec()));
            let urgencies = [
                Urgency::WaitedFor,
                Urgency::ReadAhead,
                Urgency::DelayedWrite,
            ];
            rig.submit(op, position as u64, buffer, rng.choice(urgencies).unwrap());
        }
        let ended = rig.settle().into_iter();
        let ended = ended.map(|(_, buffer, result)| (result, buffer.to_vec()));
        assert!(ended.eq(expected), "seed {seed}");
        assert!(rig.platter(0).bytes[..SPAN] == model, "seed {seed}");
    }
}

#[test]
fn closing_finishes_the_backlog_and_flushes_only_what_was_written() {
    let mut rig = Rig::new(Shape::default());
    rig.sector(Op::Write, 5);
    assert_eq!(rig.executor.block_on(rig.queue.close()), Ok(Ok(())));
    assert_eq!(rig.log(), [(Op::Write, 5, 1), (Op::Flush, 0, 0)]);
    assert_eq!(rig.platter(1).log, []);
    assert_eq!(rig.read(DISK, 0, 512), Err(IoError::NoDevice));
}
