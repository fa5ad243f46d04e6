//! An audit's reports, its budget, and what it refuses.

use super::{audit, problems};
use crate::support::{Cmd, Sandbox, pasted};

const SPIN_UP: &str = "delay,for=3s,op=read,nth=1";

fn impatient(sandbox: &Sandbox, words: &str) -> Cmd {
    let command = audit(sandbox, "--backend hosted --disk size=1M --append");
    command
        .arg("verify size=16K timeout=1s retries=0")
        .words(words)
}

#[test]
fn each_form_of_the_report_has_the_problem() {
    let sandbox = Sandbox::new();
    let run = impatient(&sandbox, "--junit audit.xml --trace clean.jsonl").exits(1);
    for part in [
        "1. spin-up: When",
        "Cause:",
        "Guest:",
        "Hardware:",
        "Remedy:",
        "Repeat:",
        "FAIL: 1 problem",
    ] {
        run.stdout_has(part);
    }
    let report = sandbox.json("audit.json");
    assert_eq!(
        (&report["format"], &report["version"]),
        (&"headcrash-audit".into(), &1.into())
    );
    assert_eq!(problems(&report), ["spin-up failed"]);
    let junit = sandbox.text("audit.xml");
    assert!(junit.contains(r#"failures="1""#) && junit.contains(r#"<testcase name="quirks""#));
    assert_eq!(
        sandbox.json_lines("clean.jsonl").last().unwrap()["status"],
        "passed"
    );

    impatient(&sandbox, "--allow spin-up")
        .passes()
        .stdout_has("waived");
    impatient(&sandbox, "--allow delay").passes();
}

#[test]
fn shards_share_the_trials() {
    let sandbox = Sandbox::new();
    let errors = |shard: &str| {
        impatient(&sandbox, "--allow spin-up --shard")
            .arg(shard)
            .passes();
        let report = sandbox.json("audit.json");
        let mut areas = report["coverage"].as_array().unwrap().iter();
        areas.find(|area| area["name"] == "errors").unwrap()["tried"]
            .as_u64()
            .unwrap()
    };
    assert_eq!(errors("1/2") + errors("2/2"), errors("1/1"));
}

#[test]
fn a_spent_budget_says_what_was_not_reached() {
    let sandbox = Sandbox::new();
    let audit = |words| {
        sandbox
            .headcrash("audit --backend hosted --disk size=1M --append verify")
            .words(words)
    };
    audit("--budget 1ms")
        .exits(2)
        .stderr_has("the --budget of 1ms was spent");
    // The check of the third run, which is the second trial, never ends.
    let check = "echo >>calls; [ $(wc -l <calls) -lt 3 ] || sleep 600";
    audit("--budget 10s --jobs 1 --only dma32 --only no-msi --check")
        .arg(check)
        .exits(5)
        .stdout_has("1 of 2; not reached: no-msi")
        .stdout_has(
            "INCOMPLETE: no problem in 1 trial, with 1 not reached within the --budget of 10s",
        );
}

#[test]
fn a_problem_that_does_not_repeat_is_marked() {
    let sandbox = Sandbox::new();
    // It passes the clean run, and then fails once.
    let check = "echo >>calls; [ $(wc -l <calls) != 2 ]";
    let run = impatient(&sandbox, "--only dma32 --check")
        .arg(check)
        .exits(1);
    run.stdout_has("(did not repeat)");
    assert_eq!(sandbox.json("audit.json")["problems"][0]["repeats"], false);
}

#[test]
fn a_race_has_its_rate_and_a_command_that_repeats_until_it_shows() {
    let sandbox = Sandbox::new();
    // It passes the clean run, fails the next two, and after that every fifth.
    let check =
        "echo >>calls; n=$(wc -l <calls); [ $n != 2 ] && [ $n != 3 ] && [ $((n % 5)) != 4 ]";
    let run = impatient(&sandbox, "--only no-msi --check").arg(check);
    run.exits(1).stdout_has("(a race)").stdout_has("Rate:");
    let problem = &sandbox.json("audit.json")["problems"][0];
    let [failed, runs] = ["failed", "runs"].map(|key| problem["rate"][key].as_u64().unwrap());
    assert!(2 < failed && failed < runs, "{problem}");
    assert_eq!(problem["remedy"], "");

    sandbox.write("calls", "\n".repeat(4));
    pasted(&sandbox, &problem["command"]).exits(1);
}

#[test]
fn what_cannot_be_audited_is_refused_with_its_cause() {
    let sandbox = Sandbox::new();
    for (words, complaint) in [
        ("--fault unc,lba=5", "needs a run that passes"),
        ("--allow native-ied", "did you mean 'native-ide'"),
        ("--only slow", "unknown quirk or fault"),
        ("--only erors", "The classes of trials are"),
        ("--only no-restart", "is a finding"),
        ("--repeat 2", "--only"),
        ("--budget 0", "above zero"),
        ("--html /nonexistent/a.html", "--html"),
        ("--check no-such-program", "cannot be run"),
    ] {
        let run = sandbox.headcrash("audit --backend hosted --disk size=1M");
        run.words(words).exits(2).stderr_has(complaint);
    }
    let run = sandbox.headcrash("run --backend hosted --allow no-msi");
    run.exits(2).stderr_has("is for `headcrash audit`");
}

#[test]
fn an_interrupted_audit_reports_and_leaves_no_file() {
    let sandbox = Sandbox::new();
    std::fs::create_dir(sandbox.path("tmp")).unwrap();
    let check = "echo >>calls; [ $(wc -l <calls) = 1 ] || sleep 600";
    let command = impatient(&sandbox, "--check").arg(check);
    let mut running = command.env("TMPDIR", sandbox.path("tmp")).spawn();
    running.wait_until("a trial's check", |_| {
        std::fs::read(sandbox.path("calls")).is_ok_and(|calls| calls.len() > 1)
    });
    running.signal(libc::SIGINT);
    running.wait().has_status(130).stdout_has("INTERRUPTED");
    assert_eq!(sandbox.json("audit.json")["passed"], false);
    assert_eq!(std::fs::read_dir(sandbox.path("tmp")).unwrap().count(), 0);
}

#[test]
#[ignore = "needs chromium"]
fn the_page_has_a_working_timeline_and_keeps_text_as_text() {
    let sandbox = Sandbox::new();
    let markup = "</pre><img src=x onerror=alert(1)>\"&amp;";
    let run = impatient(&sandbox, "--html page.html --only").args([SPIN_UP, "--fail-on", markup]);
    run.exits(1);
    let script = r#"return {
        heading: document.querySelector("h2").textContent,
        text: document.querySelector("section").textContent,
        images: document.images.length,
        trials: [...document.querySelectorAll("td:nth-child(3)")].map((it) => it.textContent),
        timeline: document.querySelector("iframe").srcdoc,
    };"#;
    let page = crate::support::in_browser(&sandbox, script);
    assert!(
        page["heading"]
            .as_str()
            .unwrap()
            .starts_with("1. spin-up When")
    );
    assert!(page["text"].as_str().unwrap().contains(markup));
    assert_eq!(page["images"], 0);
    assert_eq!(
        page["trials"],
        serde_json::json!(["failed with sound drives"])
    );

    sandbox.write("page.html", page["timeline"].as_str().unwrap());
    let rows = crate::support::in_browser(
        &sandbox,
        r#"return document.getElementById("rows").textContent;"#,
    );
    assert!(rows.as_str().unwrap().contains("delay"), "{rows}");
}
