//! JUnit XML, as CI services read it.

use headcrash_text::{printable, printable_lines};
use quick_junit::{NonSuccessKind, Report, TestCase, TestCaseStatus, TestSuite};

use crate::Shard;

pub(crate) struct Case {
    pub(crate) name: String,
    pub(crate) result: CaseResult,
}

pub(crate) enum CaseResult {
    Passed,
    Skipped(String),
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
            result: CaseResult::Skipped("interrupted".into()),
        });
    }
    let mut tests = TestSuite::new(format!("{suite} {shard}"));
    for Case { name, result } in cases {
        let mut case = TestCase::new(printable(&name), result.into_status());
        case.set_classname(suite);
        tests.add_test_case(case);
    }
    let mut report = Report::new(suite);
    report.add_test_suite(tests);
    report.to_string().expect("a string takes any XML")
}

impl CaseResult {
    fn into_status(self) -> TestCaseStatus {
        let (mut status, message) = match self {
            CaseResult::Passed => return TestCaseStatus::success(),
            CaseResult::Skipped(why) => (TestCaseStatus::skipped(), printable(&why)),
            CaseResult::Failed { message, details } => {
                let mut status = TestCaseStatus::non_success(NonSuccessKind::Failure);
                status.set_description(printable_lines(&details));
                (status, printable(&message))
            }
        };
        status.set_message(message);
        status
    }
}
