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
        assert_eq!((cut.kept + cut.lost, cut.torn), (19, 1));
        std::fs::read(&file).unwrap()
    };
    assert!(image_for(1) == image_for(1));
    assert!(image_for(1) != image_for(2));
}
