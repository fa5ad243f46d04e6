//! Fault rules and plans: whatever parses must print in a form that parses back, and must run.

#![no_main]

use headcrash_faults::{Injector, Op, Plan, Rule};

libfuzzer_sys::fuzz_target!(|text: &str| {
    let mut rules: Vec<Rule> = text.lines().flat_map(str::parse).collect();
    match Plan::parse("plan.toml".as_ref(), text) {
        Ok(plan) => rules.extend_from_slice(plan.rules()),
        Err(error) => assert!(error.to_string().contains("plan.toml")),
    }
    for rule in &rules {
        assert_eq!(rule.to_string().parse::<Rule>().as_ref(), Ok(rule));
    }
    let mut injector = Injector::new(&rules, 0, 0);
    let commands = [(Op::Read, 0..8), (Op::Flush, 0..0), (Op::Write, 4..1 << 48)];
    for (op, sectors) in commands.into_iter().cycle().take(12) {
        injector.decide(op, None, [sectors.clone()]);
        injector.written(sectors);
    }
});
