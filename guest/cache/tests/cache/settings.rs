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
    ] {
        let error = parse(words).unwrap_err();
        assert!(error.contains(expected), "{error}");
    }
}
