//! `headcrash view`.

use std::fs::File;
use std::io::{self, BufReader};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use headcrash_runner::Status;
use headcrash_runner::files::{self, OutputFile};

use crate::timeline::Timeline;

const EXAMPLES: &str = "\
Examples:
  headcrash run --disk size=64M --fault unc,lba=1003 --trace run.jsonl
  headcrash view run.jsonl -o run.html";

/// Draw a run as one self-contained HTML page
///
/// The page shows sectors and latency against time, with faults, resets, flushes, findings and
/// console lines, above a table to filter.
#[derive(Debug, clap::Args)]
#[command(verbatim_doc_comment, after_help = EXAMPLES)]
pub(crate) struct Args {
    /// A file from `headcrash run --trace`; - is standard input
    trace: PathBuf,

    /// The page to write; - is standard output [default: the trace's name, with .html]
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
}

pub(crate) fn execute(args: Args) -> Result<Status> {
    let from_stdin = args.trace == Path::new("-");
    let is_named = args.output.is_some();
    let output = args.output.unwrap_or_else(|| match from_stdin {
        true => "-".into(),
        false => args.trace.with_extension("html"),
    });
    let trace = if from_stdin {
        Path::new("/dev/stdin")
    } else {
        &args.trace
    };
    files::check_outputs(&[trace], &[("--output", Some(&output))])?;
    ensure!(
        is_named || from_stdin || !output.exists() || files::is_timeline_page(&output),
        "{} is there already, and is no timeline; name the page with --output",
        output.display()
    );

    let timeline = if from_stdin {
        Timeline::read(trace, io::stdin().lock())?
    } else {
        let file = File::open(trace).with_context(|| format!("cannot open {}", trace.display()))?;
        Timeline::read(trace, BufReader::new(file))?
    };
    if !timeline.is_complete() {
        say!("warning: the trace has no end: its run was killed, or is still going");
    }
    OutputFile::create(&output)?.finish(|page| timeline.write_page(page))?;
    if !files::is_standard_output(&output) {
        say!("wrote {}", output.display());
    }
    Ok(Status::Passed)
}
