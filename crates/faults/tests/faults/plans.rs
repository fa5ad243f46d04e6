use std::path::Path;

use headcrash_faults::{DiskShape, Plan, PlanError};
use headcrash_text as text;

use crate::{assert_mentions, rules};

const PLAN: &str = r#"# Disque usé
version = 1

[[fault]]
kind = "unc"
lba = 0x3eb
heal = false

[[fault]]
kind = "delay"
lba = "10..20"
prob = 0.5
for = "50ms"
"#;

fn parse(text: &str) -> Result<Plan, PlanError> {
    Plan::parse(Path::new("plan.toml"), text)
}

#[test]
fn a_plan_reads_the_same_however_it_was_saved() {
    let marked = format!("\u{feff}{PLAN}");
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| -> Vec<u8> {
        text.encode_utf16().flat_map(bytes).collect()
    };
    let saved = [
        PLAN.into(),
        marked.clone().into(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        PLAN.chars().map(|c| c as u8).collect(),
        PLAN.replace('\n', "\r\n").into(),
        PLAN.replace('\n', "\r").into(),
        PLAN.replace('\n', "\n\n").into(),
        PLAN.replace(' ', "\u{a0}").into(),
        PLAN.to_uppercase().into(),
        PLAN.replace("version = 1", "").into(),
    ];
    let expected = rules(&[
        "unc,lba=1003,heal=false",
        "delay,for=50ms,lba=10..20,prob=0.5",
    ]);
    for (variant, bytes) in saved.into_iter().enumerate() {
        let plan = parse(&text::decode(&bytes).unwrap()).unwrap();
        assert_eq!(plan.rules(), expected, "variant {variant}");
    }
    for refused in [
        utf16(PLAN, u16::to_le_bytes),
        utf16(PLAN, u16::to_be_bytes),
        (marked.chars().map(u32::from).flat_map(u32::to_le_bytes)).collect(),
    ] {
        let error = text::decode(&refused).unwrap_err().to_string();
        assert_mentions(&error, &["UTF-32", "byte-order mark", "as UTF-8"]);
    }
}

#[test]
fn errors_give_file_line_and_cause() {
    for (from, to, words) in [
        (
            "\"unc\"",
            "\"UCN\"",
            &["plan.toml:5:", "'UCN'", "'unc'"][..],
        ),
        ("heal", "hael", &["plan.toml:7:", "'hael'", "'heal'"]),
        ("kind = \"unc", "knid = \"unc", &[":5:", "'knid'", "'kind'"]),
        ("kind = \"unc\"", "", &[":4:", "no 'kind'"]),
        ("0.5", "7", &[":12:", "'7'", "prob"]),
        ("\"50ms\"", "50ms", &[":13:", "quotes"]),
        ("for = \"50ms\"", "", &[":9:", "delay needs"]),
        ("version = 1", "version = 2", &[":2:", "version '2'"]),
        ("version = 1", "kind = 'unc'", &[":2:", "[[fault]]"]),
        ("[[fault]]", "[[faults]]", &["'faults'", "'fault'"]),
        ("[[fault]]", "[fault]", &[":9:", "[[fault]]"]),
        ("0x3eb", "[1, 2]", &[":6:", "'[1, 2]'"]),
    ] {
        let error = parse(&PLAN.replace(from, to)).unwrap_err();
        assert_mentions(&error.to_string(), words);
    }
}

#[test]
fn a_rule_that_does_not_fit_is_located() {
    let disk = DiskShape {
        sectors: 100,
        has_link: true,
    };
    let error = parse(PLAN).unwrap().check(&[disk]).unwrap_err();
    assert_mentions(&error.to_string(), &["plan.toml:4:", "sector 1003"]);
}

#[test]
fn limits_and_binary_files_are_refused() {
    let endless = Plan::load(Path::new("/dev/zero")).unwrap_err();
    assert_mentions(&endless.to_string(), &["/dev/zero", "never ends"]);

    let many = parse(&"[[fault]]\nkind='hang'\n".repeat(100_001)).unwrap_err();
    assert_mentions(&many.to_string(), &["100001 rules", "100000"]);

    let binary = text::decode(b"text\n\x7fELF\0\0").unwrap_err();
    assert_mentions(&binary.to_string(), &["line 2", "not a text file"]);
}

#[test]
fn the_example_plans_fit_a_small_disk_on_either_bus() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../images/plans");
    let disk = DiskShape {
        sectors: 2048,
        has_link: false,
    };
    for name in ["dying-disk", "bad-cable", "lying-cache"] {
        let plan = Plan::load(&folder.join(name).with_extension("toml")).unwrap();
        assert!(!plan.rules().is_empty());
        plan.check(&[disk]).unwrap();
    }
}
