//! Direct I/O.

use headcrash_rt::block::Op;

use crate::file::{File, Path::Direct, free_list};
use crate::rig::run;

#[test]
fn it_bypasses_the_pool_in_large_requests() {
    run("", async |rig| {
        let mut file = File::create(&rig.superblock(1024), 1, &free_list(100..1000));
        let bytes = vec![7; 400_000];
        assert_eq!(file.write_by(Direct, 0, &bytes).await, Ok(bytes.len()));
        assert!(file.read_by(Direct, 0, 500_000).await.unwrap() == bytes);
        let stats = rig.cache.stats();
        assert_eq!((stats.cached_pages, stats.direct_requests), (0, 4));
    });
}

#[test]
fn a_direct_read_sees_dirty_pages_and_holes() {
    run("", async |rig| {
        let mut file = File::create(&rig.superblock(1024), 1, &free_list(10..20));
        file.write(5000, b"late").await.unwrap();
        let bytes = file.read_by(Direct, 3, 9999).await.unwrap();
        assert_eq!(bytes.strip_suffix(b"late").unwrap(), [0; 4997]);
    });
}

#[test]
fn cached_reads_see_a_direct_write() {
    run("", async |rig| {
        let superblock = rig.superblock(1024);
        let mut file = File::create(&superblock, 1, &free_list(10..20));
        file.write(0, &[1; 1024]).await.unwrap();
        file.truncate(4096).await.unwrap();
        file.read(0, 4096).await.unwrap();
        superblock.sb_bread(11).await.unwrap();

        file.write_by(Direct, 1000, &[2; 100]).await.unwrap();
        assert_eq!(superblock.sb_bread(11).await.unwrap()[75..77], [2, 0]);
        let expected = [vec![1; 1000], vec![2; 100], vec![0; 2996]].concat();
        assert_eq!(file.read(0, 4096).await.unwrap(), expected);
        rig.clear_log();
        rig.cache.sync().await.unwrap();
        assert_eq!(rig.blocks(Op::Write), [], "nothing older is left to write");
    });
}
