//! The page of `headcrash audit --html`. Each timeline in it is a whole page of `headcrash view`.

use std::fmt::{self, Write};
use std::path::Path;

use anyhow::Result;
use headcrash_explore::audit::{Problem, Report};

use crate::timeline::Timeline;

const TEMPLATE: &str = include_str!("../viewer/audit.html");
const THEME: &str = include_str!("../viewer/theme.css");
const STYLE: &str = include_str!("../viewer/audit.css");

/// Text that is safe in an element, and in an attribute between double quotes.
struct Escaped<T>(T);

impl<T: fmt::Display> fmt::Display for Escaped<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.to_string().chars().try_for_each(|c| match c {
            '&' => f.write_str("&amp;"),
            '<' => f.write_str("&lt;"),
            '"' => f.write_str("&quot;"),
            '\r' => Ok(()),
            _ if c.is_control() && !c.is_whitespace() => f.write_char(char::REPLACEMENT_CHARACTER),
            _ => f.write_char(c),
        })
    }
}

pub(crate) fn render(report: &Report) -> Result<String> {
    let mut body = String::new();
    write_summary(&mut body, report)?;
    for (number, problem) in (1..).zip(&report.problems) {
        write_problem(&mut body, number, problem)?;
    }
    write_coverage(&mut body, report)?;
    write_trials(&mut body, report)?;
    let frame = TEMPLATE.replace("/*STYLE*/", &[THEME, STYLE].concat());
    Ok(frame.replacen("<!--BODY-->", &body, 1))
}

fn write_summary(page: &mut String, report: &Report) -> fmt::Result {
    let class = match report.interrupted && report.problems.is_empty() {
        true => "incomplete",
        false => report.status().name(),
    };
    let (verdict, command) = (Escaped(report.verdict()), Escaped(&report.clean.command));
    writeln!(
        page,
        r#"<h1>Headcrash audit</h1><p id="verdict" class="{class}">{verdict}</p>"#
    )?;
    writeln!(
        page,
        "<p>Clean run: {}</p><pre>{command}</pre><ol>",
        report.clean
    )?;
    for (number, Problem { name, title, .. }) in (1..).zip(&report.problems) {
        let (name, title) = (Escaped(name), Escaped(title));
        writeln!(
            page,
            r##"<li><a href="#problem{number}"><code>{name}</code> {title}</a></li>"##
        )?;
    }
    writeln!(page, "</ol>")
}

fn write_problem(page: &mut String, number: usize, problem: &Problem) -> Result<()> {
    let (name, title) = (Escaped(&problem.name), Escaped(&problem.title));
    write!(
        page,
        r#"<section id="problem{number}"><h2>{number}. <code>{name}</code> {title}"#
    )?;
    (problem.doubt().iter()).try_for_each(|doubt| write!(page, " <mark>{doubt}</mark>"))?;
    writeln!(page, "</h2><dl><dt>Cause</dt><dd>")?;
    (problem.causes.iter()).try_for_each(|it| writeln!(page, "<code>{}</code>", Escaped(it)))?;
    if problem.trials > 1 {
        writeln!(page, "(one of {} trials)", problem.trials)?;
    }
    if !problem.also.is_empty() {
        writeln!(page, "</dd><dt>Also</dt><dd>")?;
        (problem.also.iter()).try_for_each(|it| writeln!(page, "<code>{}</code>", Escaped(it)))?;
    }
    (problem.rate.iter()).try_for_each(|rate| writeln!(page, "</dd><dt>Rate</dt><dd>{rate}"))?;
    writeln!(page, "</dd><dt>Guest</dt><dd><ul>")?;
    for deed in &problem.guest {
        match deed
            .split_once('\n')
            .map(|(words, calls)| (Escaped(words), Escaped(calls)))
        {
            Some((words, calls)) => writeln!(page, "<li>{words}<pre>{calls}</pre></li>")?,
            None => writeln!(page, "<li>{}</li>", Escaped(deed))?,
        }
    }
    writeln!(page, "</ul>")?;
    if !problem.quote.is_empty() {
        writeln!(page, "<pre>{}</pre>", Escaped(problem.quote.join("\n")))?;
    }
    writeln!(
        page,
        "</dd><dt>Hardware</dt><dd>{}</dd>",
        Escaped(&problem.hardware)
    )?;
    if !problem.remedy.is_empty() {
        writeln!(page, "<dt>Remedy</dt><dd>{}</dd>", Escaped(problem.remedy))?;
    }
    writeln!(
        page,
        "<dt>Repeat</dt><dd><pre>{}</pre></dd>",
        Escaped(&problem.command)
    )?;
    if let Some(command) = &problem.debug_command {
        writeln!(
            page,
            "<dt>Debug</dt><dd><pre>{}</pre></dd>",
            Escaped(command)
        )?;
    }
    writeln!(
        page,
        "<dt>Waive</dt><dd><code>--allow {}</code></dd></dl>",
        problem.allow.join(",")
    )?;
    writeln!(
        page,
        "<details><summary>Console</summary><pre>{}</pre></details>",
        Escaped(&problem.console)
    )?;

    let mut timeline = Vec::new();
    let read = Timeline::read(Path::new(&problem.name), problem.trace.as_bytes())?;
    if read.is_empty() {
        return Ok(writeln!(
            page,
            "<p>The guest gave no command, and printed nothing.</p></section>"
        )?);
    }
    read.with_heading(&problem.command, problem.symptom.to_string())
        .write_page(&mut timeline)?;
    let open = if number == 1 { " open" } else { "" };
    writeln!(
        page,
        r#"<details{open}><summary>Timeline</summary><iframe title="Timeline" sandbox="allow-scripts" srcdoc="{}"></iframe></details></section>"#,
        Escaped(String::from_utf8_lossy(&timeline))
    )?;
    Ok(())
}

fn write_coverage(page: &mut String, report: &Report) -> fmt::Result {
    writeln!(page, "<section><h2>What was tried</h2><dl>")?;
    for area in &report.coverage {
        let (name, tried, planned) = (area.name, area.tried, area.planned);
        let class = if tried < planned { "short" } else { "" };
        writeln!(
            page,
            r#"<dt>{name}</dt><dd><progress class="{class}" value="{tried}" max="{planned}"></progress>{area}</dd>"#
        )?;
    }
    if !report.waived.is_empty() {
        writeln!(page, "<dt>waived</dt><dd>{}</dd>", report.waived.join(", "))?;
    }
    writeln!(page, "</dl>")?;
    for trial in &report.undecided {
        let [name, reason, command] = [&trial.trial, &trial.reason, &trial.command].map(Escaped);
        writeln!(
            page,
            "<p>Undecided: <code>{name}</code>: {reason}</p><pre>{command}</pre>"
        )?;
    }
    (report.advice.iter()).try_for_each(|it| writeln!(page, "<p>Advice: {}</p>", Escaped(it)))?;
    (report.notes.iter()).try_for_each(|it| writeln!(page, "<p>Note: {}</p>", Escaped(it)))?;
    writeln!(page, "</section>")
}

fn write_trials(page: &mut String, report: &Report) -> fmt::Result {
    writeln!(page, r#"<section id="trials"><h2>Trials</h2><table>"#)?;
    writeln!(
        page,
        "<tr><th>Name</th><th>Trial</th><th>The guest</th><th>Time</th></tr>"
    )?;
    for trial in &report.trials {
        let (class, outcome) = match trial.outcome {
            None => ("open", "not tried".into()),
            Some(it) if it.is_undecided() || it.is_problem() && trial.remark.is_some() => {
                ("open", it.to_string())
            }
            Some(it) if it.is_problem() => ("bad", it.to_string()),
            Some(it) => ("good", it.to_string()),
        };
        let remark = trial
            .remark
            .map_or(String::new(), |it| format!("<small>{it}</small>"));
        let time = trial
            .outcome
            .map_or(String::new(), |_| format!("{} ms", trial.elapsed_ms));
        let (name, causes) = (trial.name, Escaped(&trial.trial));
        writeln!(
            page,
            r#"<tr><td>{name}</td><td><code>{causes}</code></td><td class="{class}">{outcome}{remark}</td><td>{time}</td></tr>"#
        )?;
    }
    writeln!(page, "</table></section>")
}
