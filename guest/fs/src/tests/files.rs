use super::*;
use crate::Error;

/// The first and last blocks under the direct pointers and each tree of indirect ones.
const EDGES: [u64; 8] = [0, 11, 12, 267, 268, 65_803, 65_804, 16_843_019];

#[test]
fn a_sparse_file_reaches_each_level_and_gives_every_block_back() {
    on_ext2(async |mut fs, bench| {
        let empty = bench.free_counts();
        let file = make(&mut fs, "sparse", New::File).await?;
        for block in EDGES {
            fs.write_all(file, block * KIB, &block.to_le_bytes())
                .await?;
        }
        fs.unmount().await?;

        let mut fs = bench.mount().await?;
        let (mut position, mut found) = (0, Vec::new());
        while let Some(data) = fs.next_data(file, position).await? {
            found.extend(data.start / KIB..data.end.div_ceil(KIB));
            position = data.end;
        }
        assert_eq!(found, EDGES);
        for block in EDGES.into_iter().rev() {
            let mut bytes = [0xFF; 8];
            fs.read(file, block * KIB, &mut bytes).await?;
            assert_eq!(bytes, block.to_le_bytes());
            fs.truncate(file, block * KIB).await?;
        }
        fs.remove(fs.root(), b"sparse").await?;
        fs.unmount().await?;
        assert_eq!(bench.free_counts(), empty);
        Ok(())
    });
}

#[test]
fn a_write_stops_at_the_largest_size() {
    on_ext2(async |mut fs, _| {
        let (file, limit) = (make(&mut fs, "a", New::File).await?, (EDGES[7] + 1) * KIB);
        assert_eq!(fs.write(file, limit - 1, b"ab").await, Ok(1));
        for position in [limit, u64::MAX] {
            let refused = fs.write(file, position, b"a").await;
            assert_eq!(refused, Err(Error::FileTooLarge));
        }
        assert_eq!(fs.truncate(file, limit + 1).await, Err(Error::FileTooLarge));
        assert_eq!(fs.read(file, u64::MAX, &mut [0; 9]).await, Ok(0));
        fs.unmount().await
    });
}

#[test]
fn bytes_that_were_cut_off_come_back_as_zeros() {
    on_ext2(async |mut fs, _| {
        let file = make_file(&mut fs, "a", &[7; 5000]).await?;
        fs.truncate(file, 3).await?;
        fs.write_all(file, 4000, b"x").await?;
        let expected = [&[7; 3][..], &[0; 3997], b"x"].concat();
        assert_eq!(content(&mut fs, "a").await?, expected);
        Ok(())
    });
}

#[test]
fn direct_and_cached_transfers_see_each_other() {
    on_ext2(async |mut fs, bench| {
        let file = make_file(&mut fs, "a", b"cached, cached").await?;
        fs.write_direct(file, 8, b"direct").await?;
        assert_eq!(content(&mut fs, "a").await?, b"cached, direct");
        fs.write_all(file, 0, b"C").await?;
        let mut bytes = [0; 14];
        fs.read_direct(file, 0, &mut bytes).await?;
        assert_eq!(&bytes, b"Cached, direct");
        assert_eq!(bench.cache.stats().direct_requests, 2);
        Ok(())
    });
}

#[test]
fn a_full_disk_refuses_and_leaks_nothing() {
    on_ext2(async |mut fs, bench| {
        let (empty, root) = (bench.free_counts(), fs.root());
        for _ in 0..2 {
            let filled = make_file(&mut fs, "big", &vec![1; 1 << 20]).await;
            assert_eq!(filled, Err(Error::NoSpace));
            assert!(content(&mut fs, "big").await?.len() > 990 << 10);
            for new in [New::Directory, New::Symlink(&[b'x'; 100])] {
                assert_eq!(fs.create(root, b"more", new).await, Err(Error::NoSpace));
            }
            fs.remove(root, b"big").await?;
        }
        fs.unmount().await?;
        assert_eq!(bench.free_counts(), empty);
        Ok(())
    });
}
