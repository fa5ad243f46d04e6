//! What is durable, and what a power cut leaves.

use headcrash_devices::Ending;

use crate::bench::*;
use crate::transport::*;

/// Writes sector 1, runs `then`, cuts the power, and says whether the write is in the image.
fn survives(via: Transport, rules: &str, write: Cmd, then: impl Fn(&mut Bench)) -> bool {
    let file = patterned_file();
    let mut bench = via.bench_on(
        open(&file, false),
        &format!("{rules} power-cut,lba=9,keep=none"),
    );
    via.ok(&mut bench, &write);
    then(&mut bench);
    via.start(&mut bench, &via.write(9, &[7; 512]));
    assert!(bench.storage.power_is_cut());
    bench.storage.finish(&Ending::PowerCut);
    let image = std::fs::read(&file).unwrap();
    assert_eq!(
        image[1024..],
        pattern(2, SECTORS - 2),
        "the cut command is not applied"
    );
    image[512..1024] == [7; 512]
}

#[test]
fn only_a_flush_of_some_kind_makes_a_cached_write_durable() {
    for via in TRANSPORTS {
        let write = || via.write(1, &[7; 512]);
        let after =
            |rules, cmd: Cmd| survives(via, rules, write(), |bench| drop(via.ok(bench, &cmd)));
        assert!(!after("", via.read(1, 1)));
        assert!(!after("ignore-flush", Cmd::new(0xEA)));
        assert!(!survives(via, "", write(), |bench| via.reset(bench)));
        for flushing in [
            Cmd::new(0xE7),
            Cmd::new(0xEA),
            Cmd::new(0xE0),
            Cmd::new(0xEF).features(0x82),
        ] {
            assert!(after("", flushing));
        }
    }
}

#[test]
fn fua_and_a_disabled_cache_are_durable_at_once() {
    use Transport::*;
    let data = [7; 512];
    for (via, write) in [
        (IdePio, Cmd::at(0xCE, 1, 1).giving(&data)),
        (IdeDma, Cmd::at(0x3D, 1, 1).giving(&data)),
        (Ncq, Ncq.write(1, &data).device(0xC0)),
    ] {
        assert!(survives(via, "", write, |_| {}));
        let write_through = |bench: &mut Bench| drop(via.ok(bench, &via.write(1, &data)));
        assert!(survives(
            via,
            "",
            Cmd::new(0xEF).features(0x82),
            write_through
        ));
    }
}

#[test]
fn a_cache_that_starts_off_loses_nothing_until_the_guest_turns_it_on() {
    for via in TRANSPORTS {
        let file = patterned_file();
        let mut config = config(via.bus(), open(&file, false), "power-cut,lba=9,keep=none");
        config.drives[0].write_cache = false;
        let mut bench = Bench::new(config);
        bench.set_up();
        via.ok(&mut bench, &via.write(1, &[7; 512]));
        via.ok(&mut bench, &Cmd::new(0xEF).features(0x02));
        via.ok(&mut bench, &via.write(2, &[7; 512]));
        via.start(&mut bench, &via.write(9, &[7; 512]));
        bench.storage.finish(&Ending::PowerCut);
        let image = std::fs::read(&file).unwrap();
        assert_eq!(image[512..1536], [vec![7; 512], pattern(2, 1)].concat());
    }
}

#[test]
fn a_reset_and_a_normal_ending_lose_nothing() {
    for via in TRANSPORTS {
        let file = patterned_file();
        let mut bench = via.bench_on(open(&file, false), "");
        via.ok(&mut bench, &via.write(1, &[7; 512]));
        via.reset(&mut bench);
        bench.finish();
        assert_eq!(std::fs::read(&file).unwrap()[512..1024], [7; 512]);
    }
}

#[test]
fn the_seed_decides_what_a_cut_keeps() {
    let image_for = |seed| {
        let (via, file) = (Transport::Ncq, patterned_file());
        let mut config = config(via.bus(), open(&file, false), "power-cut,nth=21,torn");
        config.seed = seed;
        let mut bench = Bench::new(config);
        bench.set_up();
        (0..21).for_each(|index| via.start(&mut bench, &via.write(index * 4, &[7; 2048])));
        let cut = bench.finish().disks[0].power_cut.unwrap();
        assert_eq!((cut.kept + cut.lost, cut.torn), (20, 1));
        std::fs::read(&file).unwrap()
    };
    assert!(image_for(1) == image_for(1));
    assert!(image_for(1) != image_for(2));
}

#[test]
fn a_cut_can_tear_the_write_that_it_fires_on_even_with_no_cache() {
    for via in TRANSPORTS {
        let file = patterned_file();
        let mut bench = via.bench_on(open(&file, false), "power-cut,op=write,torn");
        via.ok(&mut bench, &Cmd::new(0xEF).features(0x82));
        via.start(&mut bench, &via.write(8, &[7; 4096]));
        assert_eq!(bench.finish().disks[0].power_cut.unwrap().torn, 1);
        let image = std::fs::read(&file).unwrap();
        let landed = image
            .chunks(512)
            .filter(|sector| *sector == [7; 512])
            .count() as u64;
        assert!((1..8).contains(&landed));
        assert!(image[(8 + landed as usize) * 512..] == pattern(8 + landed, SECTORS - 8 - landed));
    }
}

/// Writes sectors 1 to 16 one by one, and counts those that are there after `then`.
fn left_after(via: Transport, rule: &str, then: impl Fn(&mut Bench)) -> (usize, Option<String>) {
    let mut bench = via.bench(rule);
    (1..=16).for_each(|lba| drop(via.ok(&mut bench, &via.write(lba, &[7; 512]))));
    then(&mut bench);
    via.ok(&mut bench, &Cmd::new(0xEA));
    let data = via.ok(&mut bench, &via.read(1, 16));
    let is_new = |(sector, lba): &(&[u8], u64)| {
        assert!(*sector == [7; 512] || *sector == pattern(*lba, 1));
        *sector == [7; 512]
    };
    let left = data.chunks(512).zip(1..).filter(is_new).count();
    (left, bench.finish().disks.remove(0).unmended.first())
}

#[test]
fn a_drive_can_lose_its_cache_while_the_guest_runs_on() {
    for via in TRANSPORTS {
        for (keep, expected) in [("none", 0..1), ("all", 16..17), ("random", 1..16)] {
            let lost = left_after(via, &format!("cache-loss,nth=1,keep={keep}"), |bench| {
                assert_eq!(via.run(bench, &Cmd::new(0xEA)).error, 0x04);
            });
            let rule = format!("unplug,op=flush,nth=1,for=1s,keep={keep}");
            let unplugged = left_after(via, &rule, |bench| {
                via.start(bench, &Cmd::new(0xEA));
                bench.wait_ms(1000);
                via.reset(bench);
            });
            for (left, unmended) in [lost, unplugged] {
                assert!(expected.contains(&left), "{via:?} {keep} {left}");
                assert_eq!(unmended.is_some(), keep != "all");
            }
        }
    }
}

#[test]
fn a_flush_that_fails_names_its_sector_and_loses_only_that() {
    for via in TRANSPORTS {
        for flush in [Cmd::new(0xEA), Cmd::new(0xE7).device(0)] {
            let named = std::cell::Cell::new(0);
            let (left, unmended) = left_after(via, "unc,op=flush,nth=1", |bench| {
                let reply = via.run(bench, &flush);
                named.set(reply.lba);
                assert_eq!(reply.error, 0x40);
                assert_eq!(
                    via.ok(bench, &via.read(reply.lba, 1)),
                    pattern(reply.lba, 1)
                );
            });
            assert_eq!(
                (left, unmended),
                (15, Some(format!("the write of LBA {}", named.get())))
            );
        }
    }
}

#[test]
fn a_drive_without_a_cache_says_so_and_loses_nothing() {
    let (via, file) = (Transport::Ncq, patterned_file());
    let options = headcrash_disk::OpenOptions {
        cache_bytes: 0,
        ..Default::default()
    };
    let mut bench = via.bench_on(headcrash_disk::Disk::open(&file, &options).unwrap(), "");
    via.ok(&mut bench, &Cmd::new(0xEF).features(0x02));
    let words = identify(via, &mut bench);
    assert_eq!((words[82] | words[85]) & 1 << 5, 0);
    via.ok(&mut bench, &via.write(1, &[7; 512]));
    assert_eq!(bench.storage.finish(&Ending::PowerOff).findings, []);
}
