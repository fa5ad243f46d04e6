//! An unmount that succeeds has left nothing to write, flush or report.

use headcrash_rt::block::Op;

use crate::cancellation::at_every_await;
use crate::file::{File, Path, free_list};
use crate::rig::{DISK, cancel_at, run};
use crate::volume::Volume;

#[test]
fn it_writes_what_others_have_changed_and_forgets_nothing_if_that_fails() {
    run("", async |rig| {
        rig.dirty([0], 7).await;
        rig.fail_block(Op::Write, 0);
        assert!(rig.superblock(1024).unmount().await.is_err());
        rig.heal();
        rig.superblock(1024).unmount().await.unwrap();
        assert_eq!((rig.durable(0), rig.cache.stats().cached_pages), (7, 0));
    });
}

#[test]
fn it_sends_nothing_to_a_device_that_was_only_read() {
    run("", async |rig| {
        rig.touch([1]).await;
        rig.clear_log();
        rig.superblock(4096).unmount().await.unwrap();
        assert_eq!(rig.disks.state().log.len(), 0);
    });
}

#[test]
fn it_writes_a_superblock_that_is_all_that_is_dirty() {
    at_every_await("write=delayed", async |rig, point| {
        let volume = Volume::mount(rig.superblock(4096), 5);
        let counter = volume.change();
        let first = cancel_at(point, volume.superblock.unmount()).await;
        if first != Some(Ok(())) {
            volume.superblock.unmount().await.unwrap();
        }
        assert_eq!(rig.durable(5), counter);
        first.is_some()
    });
}

#[test]
fn it_flushes_writes_that_have_ended_and_direct_ones_that_were_cancelled() {
    for kind in ["bwrite", "direct", "cancelled"] {
        run("", async |rig| {
            let superblock = rig.superblock(4096);
            let mut file = File::existing(&superblock, 1, [10]);
            let direct = file.write_by(Path::Direct, 0, &[0; 4096]);
            match kind {
                "bwrite" => superblock
                    .sb_getblk(10)
                    .await
                    .unwrap()
                    .bwrite()
                    .await
                    .unwrap(),
                "direct" => assert_eq!(direct.await, Ok(4096)),
                _ => assert_eq!(cancel_at(0, direct).await, None),
            }
            superblock.unmount().await.unwrap();
            assert_eq!(rig.durable(10), 0, "{kind}");
        });
    }
}

#[test]
fn it_reports_a_failed_write_that_no_sync_has() {
    run("", async |rig| {
        rig.fail_block(Op::Write, 1);
        rig.cache.getblk(DISK, 1).await.unwrap().bawrite();
        rig.sleep(10).await;
        rig.heal();
        rig.sleep(60_000).await;
        assert_eq!(rig.cache.stats().dirty_pages, 0);
        assert!(rig.superblock(4096).unmount().await.is_err());
        assert_eq!(rig.superblock(4096).unmount().await, Ok(()));
    });
}

#[test]
fn it_writes_a_page_that_is_dirtied_while_it_waits_for_the_lock() {
    run("", async |rig| {
        let mut file = File::create(&rig.superblock(4096), 1, &free_list(10..20));
        let mut page = file.space.find_or_create_page(0).await.unwrap();
        rig.spawn(async move |rig| {
            rig.sleep(5).await;
            page.fill(7);
            file.space
                .dirty_page(&mut file.inode, &mut page, 0..4096)
                .await
        });
        rig.superblock(4096).unmount().await.unwrap();
        assert_eq!(rig.durable(10), 7);
    });
}
