//! Profiles, and settings from text.

use std::time::Duration;

use headcrash_cache::{Buckets, Policy, Settings, Writes};

use crate::rig::pairs;

fn parse(words: &str) -> Result<Settings, String> {
    Settings::parse(pairs(words)).map_err(|error| error.to_string())
}

#[test]
fn the_profiles_are_those_of_their_kernels() {
    use {Buckets::*, Policy::*};
    for (name, expected) in [
        ("minios", (4096, Fixed(19), Lru, Writes::OnRelease)),
        ("v6", (512, PerDevice, Lru, Writes::Delayed)),
        ("linux-0.11", (1024, Fixed(307), Badness, Writes::Delayed)),
        ("linux-2.6", (4096, Auto, TwoList, Writes::Flushers)),
        ("default", (4096, Auto, ScanResistant, Writes::Flushers)),
    ] {
        let settings = parse(&format!("profile={name}")).unwrap();
        let Settings {
            buckets,
            policy,
            writes,
            ..
        } = settings;
        assert_eq!(
            (settings.block_size.bytes(), buckets, policy, writes),
            expected
        );
        assert_eq!(parse(&settings.to_string()), Ok(settings));
    }
}

#[test]
fn keys_override_the_profile_in_any_order_and_case() {
    let settings = parse("Cache=64k dirty-expire=2m flushers=3 PROFILE=V6 block=2K").unwrap();
    assert_eq!(
        settings.to_string(),
        "profile=v6 cache=64K block=2048 policy=lru write=delayed"
    );
    assert_eq!(settings.flushers.expire, Duration::from_secs(120));
    assert_eq!((settings.flushers.min, settings.flushers.max), (3, 3));
}

#[test]
fn numbers_sizes_and_times_take_every_form() {
    for (words, plain) in [
        ("buffers=0x10 buckets=1_000", "buffers=16 buckets=1000"),
        ("flushers=0x2..0x1_0", "flushers=2..16"),
        ("dirty-limit=0x20%", "dirty-limit=32"),
        ("cache=1.5M block=0.5KiB", "buffers=384 block=512"),
        (
            "cluster=0x2000 read-ahead=1_024k",
            "cluster=8K read-ahead=1M",
        ),
        ("flush-interval=2m30s", "flush-interval=150s"),
        ("flusher-patience=1.5S", "flusher-patience=1500ms"),
        ("dirty-expire=24h", "dirty-expire=1440m"),
        ("dirty-expire=00", "dirty-expire=0s"),
    ] {
        assert_eq!(parse(words), Ok(parse(plain).unwrap()), "{words}");
    }
    let expire = parse("dirty-expire=500us").unwrap().flushers.expire;
    assert_eq!(expire, Duration::from_micros(500));
}

#[test]
fn every_key_refuses_nonsense_by_name() {
    for key in Settings::KEYS {
        for value in ["", "soon", "-1", "99999999999999999999G"] {
            let error = parse(&format!("{key}={value}")).unwrap_err();
            assert!(
                error.starts_with(&format!("{key}={value}: expected")),
                "{error}"
            );
            assert!(!error.contains("one of the keys"), "{error}");
        }
    }
}

#[test]
fn errors_say_what_would_do() {
    for (words, expected) in [
        ("policy=arc", "one of default, lru, badness, two-list"),
        ("polcy=lru", "one of the keys profile, cache,"),
        ("cache=100", "a multiple of 4K"),
        ("buffers=0", "needs 1 to"),
        ("buckets=0", "buckets must be from 1"),
        ("flushers=4..2", "flushers=4..2 must be a rising range"),
        ("dirty-background=50", "must not exceed dirty-limit=40%"),
        ("flush-interval=0", "longer than 0s"),
        ("flush-interval=0.1ns", "longer than 0s"),
        ("dirty-expire=24h1us", "a time of up to a day"),
        ("dirty-limit=0x100", "0% to 100%"),
        ("cache=1.1M", "a multiple of 4K"),
    ] {
        let error = parse(words).unwrap_err();
        assert!(error.contains(expected), "{error}");
    }
}
