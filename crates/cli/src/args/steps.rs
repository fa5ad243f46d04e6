//! `--input`, `--input-file` and `--wait`, which count in the order in which they are given.

use std::path::PathBuf;

use clap::builder::{NonEmptyStringValueParser, PathBufValueParser, TypedValueParser};
use clap::{Arg, ArgAction, ArgMatches, Command};
use headcrash_runner::Step;

use super::console::TYPING;

const OPTIONS: [&str; 3] = ["input", "input-file", "wait"];
const INPUT: &str = "Type this and Enter; repeatable";
const ESCAPES: &str = "\
Escapes:
  \\r \\n \\t \\e \\b \\xHH \\\\   as in C, and \\e for Escape
  \\{ctrl-c} \\{up} \\{f1}    a key by its name
  \\c                       at the end: no Enter";

#[derive(Clone, Debug)]
pub(super) struct Steps {
    pub(super) steps: Vec<Step>,
    /// Those of `--input-file`.
    pub(super) files: Vec<PathBuf>,
}

impl clap::Args for Steps {
    fn augment_args(command: Command) -> Command {
        let [input, file, wait] = OPTIONS.map(|name| {
            let option = Arg::new(name).long(name).action(ArgAction::Append);
            option.value_name("TEXT").help_heading(TYPING)
        });
        command.args([
            input
                .help(INPUT)
                .long_help(format!("{INPUT}\n\n{ESCAPES}"))
                .allow_hyphen_values(true)
                .value_parser(|line: &str| Step::input(line).map(|step| vec![step])),
            file.help("One --input for each line of this file; repeatable")
                .value_name("FILE")
                .value_parser(PathBufValueParser::new().try_map(|path| Step::inputs_in(&path))),
            wait.help("Hold the inputs after this until the console shows the text; repeatable")
                .allow_hyphen_values(true)
                .value_parser(NonEmptyStringValueParser::new().map(|text| vec![Step::Wait(text)])),
        ])
    }

    fn augment_args_for_update(command: Command) -> Command {
        Steps::augment_args(command)
    }
}

impl clap::FromArgMatches for Steps {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Steps, clap::Error> {
        let mut given = Vec::from_iter(OPTIONS.into_iter().flat_map(|name| {
            let positions = matches.indices_of(name).into_iter().flatten();
            positions.zip(matches.get_many::<Vec<Step>>(name).into_iter().flatten())
        }));
        given.sort_by_key(|(position, _)| *position);
        let files = matches.get_raw("input-file").into_iter().flatten();
        Ok(Steps {
            steps: given
                .into_iter()
                .flat_map(|(_, steps)| steps.clone())
                .collect(),
            files: files.map(PathBuf::from).collect(),
        })
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        let more = Steps::from_arg_matches(matches)?;
        self.steps.extend(more.steps);
        self.files.extend(more.files);
        Ok(())
    }
}
