//! JUnit XML, as CI services read it.

use crate::Shard;
use crate::text::printable;

pub(crate) struct Case {
    pub(crate) name: String,
    pub(crate) result: CaseResult,
}

pub(crate) enum CaseResult {
    Passed,
    Skipped(&'static str),
    Failed { message: String, details: String },
}

pub(crate) fn document(
    suite: &str,
    shard: Shard,
    mut cases: Vec<Case>,
    interrupted: bool,
) -> String {
    if interrupted {
        cases.push(Case {
            name: "the rest".into(),
            result: CaseResult::Skipped("interrupted"),
        });
    }
    let (mut body, mut failures, mut skipped) = (String::new(), 0, 0);
    for Case { name, result } in &cases {
        let inner = match result {
            CaseResult::Passed => String::new(),
            CaseResult::Skipped(why) => {
                skipped += 1;
                format!(r#"<skipped message="{why}"/>"#)
            }
            CaseResult::Failed { message, details } => {
                failures += 1;
                format!(
                    r#"<failure message="{}">{}</failure>"#,
                    escape(message),
                    escape(details)
                )
            }
        };
        let name = escape(name);
        body +=
            &format!("    <testcase classname=\"{suite}\" name=\"{name}\">{inner}</testcase>\n");
    }
    let counts = format!(
        r#"tests="{}" failures="{failures}" errors="0""#,
        cases.len()
    );
    format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<testsuites {counts}>\n  \
         <testsuite name=\"{suite} {shard}\" {counts} skipped=\"{skipped}\">\n{body}  \
         </testsuite>\n</testsuites>\n"
    )
}

fn escape(text: &str) -> String {
    printable(text)
        .replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
}
