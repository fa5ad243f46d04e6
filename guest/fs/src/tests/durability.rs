use super::*;
use crate::Error;

const ABORTED: Result<()> = Err(Error::Io(IoError::Aborted));

#[test]
fn fsync_covers_indirect_blocks_and_every_parent() {
    on_ext2(async |mut fs, bench| {
        make(&mut fs, "a", New::Directory).await?;
        make(&mut fs, "a/b", New::Directory).await?;
        let file = make_file(&mut fs, "a/b/file", &vec![5; 300 << 10]).await?;
        fs.fdatasync(file).await?;
        let mut survivor = bench.mount_flushed().await?;
        assert!(content(&mut survivor, "a/b/file").await? == vec![5; 300 << 10]);
        Ok(())
    });
}

#[test]
fn fdatasync_skips_an_inode_in_which_only_times_changed() {
    on_ext2(async |mut fs, bench| {
        let file = make_file(&mut fs, "a", b"old").await?;
        fs.sync().await?;
        let writes = || bench.cache.stats().writes;
        let before = writes();
        fs.write_all(file, 0, b"new").await?;
        fs.fdatasync(file).await?;
        assert_eq!(writes() - before, 1);
        fs.fsync(file).await?;
        assert_eq!(writes() - before, 2);
        Ok(())
    });
}

#[test]
fn a_removed_files_blocks_are_not_reused_while_the_disk_may_have_it() {
    on_ext2(async |mut fs, bench| {
        make_file(&mut fs, "old", b"old").await?;
        fs.sync().await?;
        fs.remove(fs.root(), b"old").await?;
        let new = make(&mut fs, "new", New::File).await?;
        fs.write_direct(new, 0, b"new").await?;
        let mut survivor = bench.mount_written().await?;
        assert_eq!(content(&mut survivor, "old").await?, b"old");
        Ok(())
    });
}

#[test]
fn replacing_a_file_never_leaves_it_without_content() {
    on_ext2(async |mut fs, bench| {
        make_file(&mut fs, "file", b"old").await?;
        make_file(&mut fs, "draft", b"new").await?;
        rename(&mut fs, "draft", "file").await?;
        let mut survivor = bench.mount_flushed().await?;
        assert_eq!(content(&mut survivor, "file").await?, b"new");
        Ok(())
    });
}

#[test]
fn a_failed_fsync_fails_until_the_bytes_are_durable() {
    on_ext2(async |mut fs, bench| {
        let file = make_file(&mut fs, "a", b"text").await?;
        bench.disk.fails_writes.store(true, Relaxed);
        assert_eq!(fs.fsync(file).await, ABORTED);
        assert_eq!(fs.fsync(file).await, ABORTED);
        bench.disk.fails_writes.store(false, Relaxed);
        fs.fsync(file).await?;
        let mut survivor = bench.mount_flushed().await?;
        assert_eq!(content(&mut survivor, "a").await?, b"text");
        Ok(())
    });
}

#[test]
fn a_change_that_fails_halfway_stops_all_others_until_a_check() {
    on_ext2(async |mut fs, bench| {
        make_file(&mut fs, "a", b"text").await?;
        bench.disk.fails_writes.store(true, Relaxed);
        assert_eq!(make(&mut fs, "d", New::Directory).await.map(drop), ABORTED);
        bench.disk.fails_writes.store(false, Relaxed);
        assert_eq!(fs.remove(fs.root(), b"a").await, ABORTED);
        assert_eq!(fs.unmount().await, ABORTED);

        let mut fs = bench.mount_flushed().await?;
        assert_eq!(content(&mut fs, "a").await?, b"text");
        assert_eq!(fs.remove(fs.root(), b"a").await, Err(Error::NeedsCheck));
        Ok(())
    });
}

#[test]
fn after_a_failed_flush_nothing_is_called_durable_or_clean() {
    on_ext2(async |mut fs, bench| {
        let first = make_file(&mut fs, "a", b"text").await?;
        let second = make_file(&mut fs, "b", b"text").await?;
        bench.disk.fails_next_flush.store(true, Relaxed);
        for file in [first, first, second] {
            assert_eq!(fs.fsync(file).await, ABORTED);
        }
        assert_eq!(fs.unmount().await, ABORTED);
        let mut survivor = bench.mount_flushed().await?;
        assert_eq!(
            make(&mut survivor, "c", New::File).await,
            Err(Error::NeedsCheck)
        );
        bench.cache.invalidate_buffers(DEVICE).await;
        Ok(bench.cache.sync().await?)
    });
}
