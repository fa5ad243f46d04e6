//! The write cache and power cuts.

use std::collections::HashSet;
use std::fs;

use headcrash_disk::{Disk, Durability, Keep, LogPosition};

use crate::{exercise, file, open, options, write};

#[test]
fn reads_see_every_write_whatever_the_cache_size() {
    let directory = tempfile::tempdir().unwrap();
    for (seed, cache_bytes) in (0..).zip([0, 512, 5000, 40_000, 32 << 20]) {
        let mut model = vec![3; 256 << 10];
        let path = file(&directory, "disk.img", &model);
        let mut options = options(|options| options.cache_bytes = cache_bytes);
        let mut disk = Disk::open(&path, &options).unwrap();
        exercise(&mut disk, &mut model, seed);
        disk.close().unwrap();
        assert!(fs::read(&path).unwrap() == model);

        options.snapshot = true;
        exercise(
            &mut Disk::open(&path, &options).unwrap(),
            &mut model.clone(),
            seed + 10,
        );
        assert!(fs::read(&path).unwrap() == model);

        options.sector_size = 4096;
        exercise(
            &mut Disk::scratch(1 << 20, &options).unwrap(),
            &mut vec![0; 1 << 20],
            seed,
        );
    }
    exercise(&mut Disk::in_memory(1 << 20), &mut vec![0; 1 << 20], 0);
}

/// The first byte of each sector of an image of nines, after `commands` and a power cut.
fn after_cut(keep: Keep, torn: bool, seed: u64, commands: impl Fn(&mut Disk)) -> Vec<u8> {
    let directory = tempfile::tempdir().unwrap();
    let path = file(&directory, "disk.img", &[9; 4 * 512]);
    let mut disk = open(&path);
    commands(&mut disk);
    disk.cut_power(keep, torn, seed, None).unwrap();
    disk.close().unwrap();
    let image = fs::read(path).unwrap();
    assert!(image.chunks(512).all(|sector| sector == [sector[0]; 512]));
    image.into_iter().step_by(512).collect()
}

fn outcomes(keep: Keep, torn: bool, commands: impl Fn(&mut Disk)) -> HashSet<Vec<u8>> {
    (0..40)
        .map(|seed| after_cut(keep, torn, seed, &commands))
        .collect()
}

fn set<const N: usize>(images: [[u8; 4]; N]) -> HashSet<Vec<u8>> {
    images.map(Vec::from).into()
}

#[test]
fn a_cut_keeps_or_loses_whole_commands_in_order() {
    let commands = |disk: &mut Disk| {
        write(disk, 3 * 512, &[5; 512]);
        disk.flush().unwrap();
        write(disk, 0, &[1; 1024]);
        disk.trim(512, 1024, LogPosition::default()).unwrap();
    };
    assert_eq!(after_cut(Keep::None, false, 0, commands), [9, 9, 9, 5]);
    assert_eq!(after_cut(Keep::All, false, 0, commands), [1, 0, 0, 5]);
    let possible = set([[9, 9, 9, 5], [1, 1, 9, 5], [9, 0, 0, 5], [1, 0, 0, 5]]);
    assert_eq!(outcomes(Keep::Random, false, commands), possible);
    for seed in 0..4 {
        let [first, again] = [(); 2].map(|()| after_cut(Keep::Random, true, seed, commands));
        assert_eq!(first, again);
    }
}

#[test]
fn no_cut_undoes_a_durable_write() {
    let commands = |disk: &mut Disk| {
        write(disk, 0, &[1; 1536]);
        disk.write(512, &[2; 512], Durability::Durable, LogPosition::default())
            .unwrap();
    };
    assert_eq!(
        outcomes(Keep::Random, false, commands),
        set([[9, 2, 9, 9], [1, 2, 1, 9]])
    );
}

#[test]
fn a_write_tears_only_between_physical_sectors() {
    let torn = |physical| {
        outcomes(Keep::None, true, |disk| {
            disk.set_physical_sector_size(physical);
            write(disk, 512, &[1; 1536]);
        })
    };
    assert_eq!(torn(512), set([[9, 1, 9, 9], [9, 1, 1, 9]]));
    assert_eq!(torn(1024), set([[9, 1, 9, 9]]));
}

#[test]
fn a_full_cache_writes_its_oldest_commands_back() {
    let directory = tempfile::tempdir().unwrap();
    let path = file(&directory, "disk.img", &[0; 32 * 512]);
    let mut disk = Disk::open(&path, &options(|options| options.cache_bytes = 8 * 512)).unwrap();
    (0..32)
        .rev()
        .for_each(|sector| write(&mut disk, sector * 512, &[1; 512]));
    let lost = disk.cut_power(Keep::None, false, 0, None).unwrap().lost as usize;
    assert!((6..=8).contains(&lost), "{lost}");
    assert_eq!(
        fs::read(path).unwrap(),
        [vec![0; lost * 512], vec![1; (32 - lost) * 512]].concat()
    );
}

#[test]
fn dropping_a_disk_loses_nothing() {
    let directory = tempfile::tempdir().unwrap();
    let path = file(&directory, "disk.img", &[0; 512]);
    write(&mut open(&path), 0, &[1; 512]);
    assert_eq!(fs::read(path).unwrap(), [1; 512]);
}
