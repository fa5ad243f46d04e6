//! `headcrash cachesim`.

use std::collections::VecDeque;
use std::io::Write;

use crate::support::Sandbox;

/// A skewed sequence that needs no random generator.
fn skewed() -> Vec<u64> {
    (0..5_000_u64)
        .map(|n| n.pow(3) % 1009 % (n % 97 + 1))
        .collect()
}

fn lines(blocks: &[u64]) -> String {
    blocks.iter().map(|block| format!("{block}\n")).collect()
}

fn simulate(sandbox: &Sandbox, words: &str) -> serde_json::Value {
    let finished = sandbox.headcrash("cachesim --json").words(words).passes();
    serde_json::from_str(&finished.stdout).unwrap()
}

#[test]
fn lru_misses_what_a_plain_list_does() {
    let sandbox = Sandbox::new();
    sandbox.write("trace", lines(&skewed()));
    for blocks in [1, 7, 40, 1_000_000_000_000] {
        let (mut list, mut misses) = (VecDeque::new(), 0);
        for block in skewed() {
            misses += u64::from(!list.contains(&block));
            list.retain(|&other| other != block);
            list.push_front(block);
            list.truncate(blocks);
        }
        let report = simulate(&sandbox, &format!("trace --blocks {blocks} --policy lru"));
        assert_eq!(report["requests"], 5_000);
        assert_eq!(report["misses"], misses, "{blocks} blocks");
    }
}

#[test]
fn the_default_keeps_part_of_a_loop_that_defeats_the_others() {
    let sandbox = Sandbox::new();
    let blocks: Vec<u64> = (0..3_000).map(|n| u64::MAX - n % 150).collect();
    sandbox.write("loop", lines(&blocks));
    for policy in ["lru", "badness", "Two-List"] {
        let report = simulate(&sandbox, &format!("loop --blocks 100 --policy {policy}"));
        assert_eq!(report["misses"], 3_000, "{policy}");
    }
    assert!(simulate(&sandbox, "loop --blocks 100")["misses"].as_u64() < Some(1_200));
}

#[test]
fn a_trace_reads_the_same_however_it_was_saved() {
    let sandbox = Sandbox::new();
    let clean = "1\n2\n255\n1\n3\n255\n";
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    gzip.write_all(clean.as_bytes()).unwrap();
    let utf16 = "\u{feff}1\r\n2\r\n255\r\n1\r\n3\r\n255".encode_utf16();
    sandbox.write("clean", clean);
    let expected = simulate(&sandbox, "clean --blocks 3");
    for variant in [
        gzip.finish().unwrap(),
        utf16.flat_map(u16::to_le_bytes).collect(),
        b"\xef\xbb\xbfBlock\n\n 1\n2\t\n0XFF\n\n001\n3\n0xff\n\n".to_vec(),
        b"# caf\xe9\n\"1\",,\n2 # again\n255\n*\n1\n3\n255\n".to_vec(),
    ] {
        sandbox.write("variant", &variant);
        assert_eq!(simulate(&sandbox, "variant --blocks 3"), expected);
    }
    let piped = sandbox.headcrash("cachesim - --blocks 4").stdin(clean);
    piped.passes().stdout_has("2 hits, 4 misses (66.67%)");
}

#[test]
fn a_bad_trace_is_refused_with_its_line_and_cause() {
    let sandbox = Sandbox::new();
    for (text, message) in [
        ("1\n\nseven\n", "bad:3: 'seven' is not a block number"),
        ("-5\n1\n", "bad:1: '-5' is not a block number"),
        ("1\n1,024\n", "bad:2: '1,024' is not one block number"),
        (
            "99999999999999999999\n",
            "bad:1: '99999999999999999999' is too large",
        ),
        ("block\n", "bad has no block numbers"),
        ("\x7fELF\x02\x01\x01\0\0", "not a text file"),
    ] {
        sandbox.write("bad", text);
        let finished = sandbox.headcrash("cachesim bad --blocks 4").exits(2);
        finished.stderr_has(message);
    }
    for (words, message) in [
        ("absent --blocks 4", "cannot read absent"),
        ("bad --blocks 0", "1 or more"),
        (
            "bad --blocks 4 --policy twolist",
            "did you mean 'two-list'?",
        ),
    ] {
        let finished = sandbox.headcrash("cachesim").words(words).exits(2);
        finished.stderr_has(message);
    }
}
