//! Files that have page operations.

use headcrash_cache::{Error, FileSize};
use headcrash_rt::DmaBuffer;
use headcrash_rt::block::Op;

use crate::rig::run;
use crate::scrambled::Scrambled;

#[test]
fn a_plain_handle_shares_the_operations_while_the_file_is_cached() {
    run("", async |rig| {
        let (superblock, operations) = (rig.superblock(1024), Scrambled::new(&rig));
        let first = superblock.address_space_with(1, operations.clone());
        first.write(&mut FileSize(0), 0, b"abcd").await.unwrap();
        drop(first);
        let second = superblock.address_space(1);
        second.write(&mut FileSize(4), 2, b"XY").await.unwrap();
        second.fsync().await.unwrap();
        assert_eq!(operations.durable(0)[..5], *b"abXY\0");
    });
}

#[test]
fn once_they_are_forgotten_no_call_reaches_the_devices_own_blocks() {
    run("", async |rig| {
        let superblock = rig.superblock(4096);
        drop(superblock.address_space_with(1, Scrambled::new(&rig)));
        let (file, map) = (superblock.address_space(1), &mut FileSize(5000));
        let (mut bytes, dma) = ([1; 4096], || DmaBuffer::on_heap(4096));
        let mut page = file.find_or_create_page(2).await.unwrap();
        let errors = [
            file.dirty_page(map, &mut page, 0..4096).await.err(),
            file.write(map, 0, &bytes).await.err(),
            file.write_direct(map, 0, &bytes).await.err(),
            file.write_dma(map, 0, dma()).await.1.err(),
            file.read(map, 0, &mut bytes).await.err(),
            file.read_direct(map, 0, &mut bytes).await.err(),
            file.read_dma(map, 0, dma()).await.1.err(),
            file.read_page(map, 0).await.err(),
            file.truncate(map, 10).await.err(),
        ];
        assert_eq!(errors, [Some(Error::NoPageOperations); 9]);
        drop(page);
        rig.cache.sync().await.unwrap();
        assert_eq!(
            [Op::Read, Op::Write].map(|op| rig.requests(op).len()),
            [0, 0]
        );
    });
}
