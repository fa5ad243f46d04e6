//! Retries, and who is blamed.

use headcrash_rt::block::IoError;
use headcrash_rt::block::Op::{Read, Write};

use crate::rig::{DISK, Rig, Shape};

#[test]
fn a_command_is_retried_to_the_limit_and_its_errors_are_counted() {
    for (failures, result) in [(5, Ok(())), (6, Err(IoError::Link))] {
        let mut rig = Rig::new(Shape::default());
        let mut left = 0..failures;
        rig.fail(move |_| left.next().map(|_| IoError::Link));
        assert_eq!(rig.write(DISK, 0, &[1; 512]), result);
        assert_eq!(rig.log().len(), 6);
        assert_eq!(rig.queue.errors(), [(DISK, failures)]);
        let stats = rig.queue.stats();
        assert_eq!((stats.retries, stats.failed), (5, failures - 5));
    }
}

#[test]
fn only_the_request_at_fault_fails_even_with_no_retries() {
    for (depth, stride) in [(1, 1), (8, 1), (8, 2)] {
        let mut shape = Shape {
            depth,
            ..Shape::default()
        };
        shape.settings.retries = 0;
        let mut rig = Rig::new(shape);
        let error = IoError::Media { lba: 6 };
        rig.fail(move |(_, lba, count)| (lba..lba + count).contains(&6).then_some(error));
        (0..16).for_each(|n| rig.sector(Read, n * stride));
        let mut expected = [Ok(()); 16];
        expected[6 / stride as usize] = Err(error);
        assert_eq!(rig.results(), expected);
    }
}

#[test]
fn timeouts_grow_and_a_silent_drive_is_given_up() {
    let mut rig = Rig::new(Shape::default());
    rig.fail(|_| Some(IoError::Timeout));
    (0..7).for_each(|n| rig.sector(Write, 2 * n));
    let results = rig.results();
    assert_eq!(results[..5], [Err(IoError::Timeout); 5]);
    assert_eq!(results[5..], [Err(IoError::Offline); 2]);
    let seconds: Vec<_> = rig
        .platter(0)
        .timeouts
        .iter()
        .map(|t| t.as_secs())
        .collect();
    assert_eq!(seconds, [2, 2, 4, 8, 2, 2, 2, 2]);
}

#[test]
fn a_drive_that_is_gone_is_asked_once_and_may_come_back() {
    let mut rig = Rig::new(Shape::default());
    rig.fail(|_| Some(IoError::NoDevice));
    assert_eq!(rig.read(DISK, 0, 512), Err(IoError::NoDevice));
    assert_eq!(rig.log().len(), 1);
    rig.fail(|_| None);
    assert!(rig.read(DISK, 0, 512).is_ok());
}
