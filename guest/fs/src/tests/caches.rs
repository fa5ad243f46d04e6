use core::time::Duration;

use super::*;
use crate::Error;

/// The reads that looking up two paths costs, once the pool has been emptied.
async fn reads_for_lookups(fs: &mut Ext2, bench: &Bench) -> u64 {
    bench.cache.drop_caches();
    let before = bench.cache.stats().reads;
    path::resolve(fs, b"/a/b/file").await.unwrap();
    assert_eq!(path::resolve(fs, b"/a/absent").await, Err(Error::NotFound));
    bench.cache.stats().reads - before
}

#[test]
fn a_repeated_lookup_does_no_io_unless_the_caches_are_too_small() {
    on_ext2(async |mut fs, bench| {
        make(&mut fs, "a", New::Directory).await?;
        make(&mut fs, "a/b", New::Directory).await?;
        make(&mut fs, "a/b/file", New::File).await?;
        fs.unmount().await?;
        for (inodes, dentries, fits) in [(4, 4, true), (3, 4, false), (4, 3, false), (0, 0, false)]
        {
            let options = Ext2Options {
                inodes,
                dentries,
                ..Ext2Options::default()
            };
            let mut fs = Ext2::mount(&bench.cache, DEVICE, options).await?;
            assert!(reads_for_lookups(&mut fs, bench).await > 0);
            assert_eq!(reads_for_lookups(&mut fs, bench).await == 0, fits);
        }
        Ok(())
    });
}

#[test]
fn flushers_write_the_superblock_and_then_old_files() {
    on_ext2(async |mut fs, bench| {
        let empty = bench.free_counts();
        make_file(&mut fs, "a", b"text").await?;
        bench.runtime.sleep(Duration::from_secs(6)).await;
        assert_ne!(bench.free_counts(), empty);
        bench.runtime.sleep(Duration::from_secs(35)).await;
        let mut copy = bench.mount_written().await?;
        assert_eq!(content(&mut copy, "a").await?, b"text");
        Ok(())
    });
}
