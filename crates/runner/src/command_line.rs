//! A run as the command that repeats it.

use headcrash_faults::Rule;
use headcrash_text::{Size, format_duration};

use crate::shell::CommandLine;
use crate::{Backend, DiskSpec, Run};

impl Run {
    /// The command that gives these options again, less the output files.
    #[doc(hidden)]
    pub fn command_line(&self, subcommand: &str) -> CommandLine {
        let mut line = CommandLine::new(&self.program, subcommand);
        let memory = (self.memory != Run::DEFAULT_MEMORY).then(|| Size(self.memory).to_string());
        let backend = (self.backend != Backend::Auto).then(|| self.backend.name());
        let success_code = (self.success_code != 0).then(|| self.success_code.to_string());
        line.options("--kernel", &self.kernel)
            .options("--initrd", &self.initrd)
            .options("--module", &self.modules)
            .options("--bios", &self.bios)
            .options("--append", &self.append)
            .options("--memory", memory)
            .options("--backend", backend)
            .options("--disk", self.disks.iter().map(DiskSpec::to_argument))
            .options("--faults", &self.plans)
            .options("--fault", self.rules.iter().map(Rule::to_string))
            .option("--seed", self.seed.to_string())
            .options("--quirk", self.quirks.iter().map(|quirk| quirk.name()))
            .options("--allow", self.allowed.iter().map(|mistake| mistake.name()))
            .options("--timeout", self.timeout.map(format_duration))
            .options("--expect", &self.expect)
            .options("--success-code", success_code);
        for (switch, is_on) in [
            ("--debugcon", self.debugcon),
            ("--no-fast-paths", !self.fast_paths),
            ("--strict", self.strict),
            ("--screen", self.screen),
        ] {
            if is_on {
                line.word(switch);
            }
        }
        line
    }
}
