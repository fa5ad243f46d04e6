use core::pin::pin;
use core::task::{Context, Waker};

use super::*;
use crate::Error;

/// Drops `call` when it waits for the disk once more than `waits`. Returns whether it had ended.
fn ends_within(waits: usize, disk: &Disk, call: impl Future<Output = Result<()>>) -> bool {
    let mut call = pin!(call);
    (0..=waits).any(|_| {
        *disk.stalled.lock() = Some(Vec::new());
        let poll = call.as_mut().poll(&mut Context::from_waker(Waker::noop()));
        let stalled = disk.stalled.lock().take();
        stalled.into_iter().flatten().for_each(|it| disk.submit(it));
        poll.map(Result::unwrap).is_ready()
    })
}

/// Cancels `call` at each of its waits in turn. Returns how often that left a need for a check.
fn checks_needed(call: impl AsyncFn(&mut Ext2) -> Result<()>) -> usize {
    let (mut needed, mut has_ended) = (0, false);
    for waits in 0.. {
        on_ext2(async |mut fs, bench| {
            make(&mut fs, "d", New::Directory).await?;
            make_file(&mut fs, "d/kept", &[7; 20_000]).await?;
            make_file(&mut fs, "other", &[8; 20_000]).await?;
            fs.unmount().await?;
            let mut fs = bench.mount().await?;
            has_ended = ends_within(waits, &bench.disk, call(&mut fs));
            assert!(waits > 0 || !has_ended);

            assert_eq!(content(&mut fs, "d/kept").await?, [7; 20_000]);
            let unmounted = fs.unmount().await;
            let mut fs = bench.mount_flushed().await?;
            assert_eq!(content(&mut fs, "d/kept").await?, [7; 20_000]);
            let change = make(&mut fs, "later", New::File).await.map(drop);
            assert!(matches!(change, Ok(()) | Err(Error::NeedsCheck)));
            assert_eq!(unmounted, change);
            needed += usize::from(change.is_err());
            Ok(())
        });
        if has_ended {
            break;
        }
    }
    needed
}

#[test]
fn a_cancelled_lookup_or_read_leaves_no_trace() {
    let read = async |fs: &mut Ext2| content(fs, "d/kept").await.map(drop);
    assert_eq!(checks_needed(read), 0);
}

#[test]
fn a_cancelled_change_harms_no_other_file_and_is_never_called_clean() {
    let changes = async |fs: &mut Ext2| {
        let file = make_file(fs, "new", &[9; 30_000]).await?;
        fs.fsync(file).await?;
        rename(fs, "new", "other").await?;
        fs.truncate(file, 100).await?;
        fs.sync().await
    };
    assert!(checks_needed(changes) > 0);
}
