//! A run as the command that repeats it.

use headcrash_faults::Rule;
use headcrash_text::{Size, format_duration};
use headcrash_vmm::{BootDevice, Source};

use crate::disk::place_argument;
use crate::shell::CommandLine;
use crate::{Backend, DiskSpec, Port, Run, Step};

impl Run {
    /// The command that gives these options again, less the report, trace, write log and GDB.
    #[doc(hidden)]
    pub fn command_line(&self, subcommand: &str) -> CommandLine {
        let mut line = CommandLine::new(&self.program, subcommand);
        let memory = (self.memory != Run::DEFAULT_MEMORY).then(|| Size(self.memory).to_string());
        let backend = (self.backend != Backend::Auto).then(|| self.backend.name());
        let success_code = (self.success_code != 0).then(|| self.success_code.to_string());
        line.options("--kernel", &self.kernel)
            .options("--symbols", &self.symbols)
            .options("--initrd", &self.initrd)
            .options("--module", &self.modules)
            .options("--bios", &self.bios)
            .options("--boot", self.boot.map(BootDevice::name))
            .options("--append", &self.append)
            .options("--memory", memory)
            .options("--cpus", (self.cpus != 1).then(|| self.cpus.to_string()))
            .options("--backend", backend)
            .options("--disk", self.disks.iter().map(DiskSpec::to_argument))
            .options("--cdrom", self.cdroms.iter().map(DiskSpec::to_argument))
            .options(
                "--empty-cdrom",
                self.empty_cdroms.iter().map(place_argument),
            )
            .options("--faults", &self.plans)
            .options("--fault", self.rules.iter().map(Rule::to_string))
            .option("--seed", self.seed.to_string())
            .options("--quirk", self.quirks.iter().map(|quirk| quirk.name()))
            .options("--allow", self.allowed.iter().map(|mistake| mistake.name()))
            .options("--timeout", self.timeout.map(format_duration))
            .options("--expect", &self.expect)
            .options("--success-code", success_code)
            .options("--fail-on", &self.fail_on)
            .options("--crash-on", &self.crash_on)
            .options("--start-at", &self.start_at)
            .options("--prompt", &self.prompt)
            .options(
                "--framebuffer",
                self.framebuffer
                    .map(|(width, height)| format!("{width}x{height}")),
            )
            .options(
                "--exit-port",
                self.exit_port.map(|port| format!("{port:#x}")),
            )
            .options("--screenshot", &self.screenshot);
        for (flag, value) in self.steps.iter().map(Step::to_argument) {
            line.option(flag, value);
        }
        for (flag, source, port) in self.ports() {
            if (source, port) != (Source::Serial(0), &Port::console()) {
                line.options(flag, port.to_arguments());
            }
        }
        for (switch, is_on) in [
            ("--debugcon", self.debugcon),
            ("--no-fast-paths", !self.fast_paths),
            ("--skip-idle", self.skip_idle),
            ("--strict", self.strict),
            ("--screen", self.screen),
            ("--keyboard", self.keyboard),
            ("--trace-registers", self.trace_registers),
        ] {
            if is_on {
                line.word(switch);
            }
        }
        line
    }

    /// Adds the options of `crash` that make `reboot`, a second boot of this guest, the check.
    #[doc(hidden)]
    pub fn add_reboot_options(&self, reboot: &Run, line: &mut CommandLine) {
        line.word("--reboot");
        if reboot.append != self.append {
            line.options("--reboot-append", &reboot.append);
        }
        if reboot.expect != self.expect {
            line.option(
                "--reboot-expect",
                reboot.expect.as_deref().unwrap_or_default(),
            );
        }
        if reboot.steps != self.steps {
            line.options(
                "--reboot-input",
                reboot.steps.iter().map(|step| step.to_argument().1),
            );
        }
    }
}
