use alloc::format;

use super::*;
use crate::Error;

#[test]
fn rename_replaces_its_like_and_refuses_the_rest() {
    on_ext2(async |mut fs, _| {
        for directory in ["full", "full/inner", "empty"] {
            make(&mut fs, directory, New::Directory).await?;
        }
        make_file(&mut fs, "new", b"new").await?;
        make_file(&mut fs, "full/old", b"old").await?;
        let into_itself = Error::Invalid("a directory cannot be moved into itself");
        for (from, to, error) in [
            ("absent", "other", Error::NotFound),
            ("new", "empty", Error::IsADirectory),
            ("empty", "new", Error::NotADirectory),
            ("empty", "full", Error::NotEmpty),
            ("full", "full/inner/below", into_itself),
        ] {
            assert_eq!(rename(&mut fs, from, to).await, Err(error));
        }
        rename(&mut fs, "new", "new").await?;
        rename(&mut fs, "new", "full/old").await?;
        rename(&mut fs, "empty", "full/inner").await?;
        assert_eq!(content(&mut fs, "full/inner/../old").await?, b"new");
        let root = fs.root();
        assert_eq!(names(&mut fs, root).await?, [b"full"]);
        Ok(())
    });
}

#[test]
fn impossible_and_taken_names_are_refused() {
    on_ext2(async |mut fs, _| {
        let root = fs.root();
        for name in [&b""[..], b".", b"..", b"a/b", b"a\0", &[b'n'; 256]] {
            let created = fs.create(root, name, New::File).await;
            assert!(matches!(created, Err(Error::Invalid(_))), "{name:?}");
        }
        let (name, again) = ([0xFF; 255], New::Directory);
        fs.create(root, &name, New::File).await?;
        assert_eq!(fs.create(root, &name, again).await, Err(Error::Exists));
        Ok(())
    });
}

#[test]
fn links_are_followed_but_not_for_ever() {
    on_ext2(async |mut fs, _| {
        make(&mut fs, "d", New::Directory).await?;
        make_file(&mut fs, "d/file", b"text").await?;
        for length in [59, 60, 1023] {
            let (link, target) = (format!("d/{length}"), format!("{:/>length$}", "d/file"));
            make(&mut fs, &link, New::Symlink(target.as_bytes())).await?;
            assert_eq!(content(&mut fs, &link).await?, b"text");
        }
        make(&mut fs, "d/up", New::Symlink(b"..")).await?;
        assert_eq!(content(&mut fs, "d/up/d/file").await?, b"text");
        make(&mut fs, "loop", New::Symlink(b"loop")).await?;
        assert_eq!(content(&mut fs, "loop").await, Err(Error::LinkLoop));
        Ok(())
    });
}

#[test]
fn a_removed_node_is_not_taken_for_its_inodes_next_file() {
    on_ext2(async |mut fs, _| {
        let old = make_file(&mut fs, "old", b"old").await?;
        fs.remove(fs.root(), b"old").await?;
        fs.sync().await?;
        let new = make_file(&mut fs, "new", b"new").await?;
        assert_eq!(old.0 as u32, new.0 as u32);
        assert_eq!(fs.write(old, 0, b"x").await, Err(Error::NotFound));
        Ok(())
    });
}

#[test]
fn a_directory_reuses_its_room_and_the_last_inode_is_an_error() {
    on_ext2(async |mut fs, _| {
        let directory = make(&mut fs, "d", New::Directory).await?;
        let mut sizes = Vec::new();
        for _ in 0..2 {
            for number in 0..117 {
                make(&mut fs, &format!("d/{number:0150}"), New::File).await?;
            }
            let one_more = make(&mut fs, "d/more", New::File).await;
            assert_eq!(one_more, Err(Error::NoInodes));
            sizes.push(fs.metadata(directory).await?.size);
            for name in names(&mut fs, directory).await? {
                fs.remove(directory, &name).await?;
            }
        }
        assert_eq!(sizes, [20 * KIB; 2]);
        fs.remove(fs.root(), b"d").await
    });
}
