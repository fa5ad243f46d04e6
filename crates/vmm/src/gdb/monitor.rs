//! GDB's `monitor` commands. They show a snapshot, and so have no effect on the devices.

use std::convert::Infallible;

use gdbstub::outputln;
use gdbstub::target::ext::monitor_cmd::{ConsoleOutput, MonitorCmd};
use headcrash_devices::Snapshot;

use super::inferior::Inferior;

type Describe = fn(&Snapshot) -> Vec<String>;

const COMMANDS: [(&str, &str, Describe); 3] = [
    (
        "controllers",
        "the registers of each port and channel, and the last accesses",
        Snapshot::describe_controllers,
    ),
    (
        "drives",
        "each drive, and what it is doing",
        Snapshot::describe_drives,
    ),
    (
        "commands",
        "the last commands, and those under way",
        Snapshot::describe_commands,
    ),
];

impl MonitorCmd for Inferior {
    fn handle_monitor_cmd(
        &mut self,
        typed: &[u8],
        mut out: ConsoleOutput<'_>,
    ) -> Result<(), Infallible> {
        let known = COMMANDS
            .iter()
            .find(|(name, ..)| name.as_bytes() == typed.trim_ascii());
        let lines = match known {
            Some((.., describe)) => describe(&self.disks),
            None => {
                Vec::from_iter(COMMANDS.map(|(name, help, _)| format!("monitor {name:<12} {help}")))
            }
        };
        if lines.is_empty() {
            outputln!(out, "none");
        }
        for line in lines {
            outputln!(out, "{line}");
            // GDB takes packets only up to a size.
            out.flush();
        }
        Ok(())
    }
}
