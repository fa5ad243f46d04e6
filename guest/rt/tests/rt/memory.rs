//! DMA buffers and their arena.

use headcrash_rt::{DmaArena, DmaBuffer};

const PAGE: usize = 4096;

#[test]
fn only_neighbouring_pieces_rejoin() {
    let mut rest = DmaBuffer::on_heap(6);
    rest.copy_from_slice(b"abcdef");
    let mut first = rest.split_to(2);
    let last = rest.split_off(2);
    assert_eq!([&first[..], &rest[..], &last[..]], [b"ab", b"cd", b"ef"]);

    let last = first.join(last).unwrap_err();
    first.join(DmaBuffer::on_heap(6).split_off(2)).unwrap_err();
    first.join(rest).unwrap();
    first.join(last).unwrap();
    assert_eq!(&first[..], b"abcdef");
}

#[test]
fn pages_return_with_their_last_piece() {
    let arena = DmaArena::new(DmaBuffer::on_heap(2 * PAGE));
    let mut buffer = arena.allocate(PAGE + 1).unwrap();
    let piece = buffer.split_to(1);
    drop(buffer);
    assert!(arena.allocate(1).is_none());
    drop(piece);
    assert_eq!(arena.available(), 2 * PAGE);
    assert!(arena.allocate(usize::MAX).is_none());
}

#[test]
fn loans_never_overlap_and_free_runs_coalesce() {
    let arena = DmaArena::new(DmaBuffer::on_heap(64 * PAGE));
    let mut rng = fastrand::Rng::with_seed(1);
    let mut loans = Vec::new();
    for mark in 0..=u8::MAX {
        if let Some(mut buffer) = arena.allocate(rng.usize(1..8 * PAGE)) {
            buffer.fill(mark);
            loans.push((mark, buffer));
        }
        while !loans.is_empty() && rng.u8(..5) < 2 {
            let (mark, buffer) = loans.swap_remove(rng.usize(..loans.len()));
            assert!(buffer.iter().all(|&byte| byte == mark));
        }
    }
    loans.clear();
    assert!(arena.allocate(64 * PAGE).is_some());
}
