use super::{PRELUDE, Steps, WRONG_MODEL};
use crate::rig::{self, Linux};
use crate::support::Sandbox;

#[test]
#[ignore = "needs the nested rig"]
fn rig_linux_runs_fio_on_two_cpus() {
    let sandbox = Sandbox::new();
    let script = [PRELUDE, include_str!("cpus.sh")].concat();
    let run = rig::headcrash(&sandbox, "run --memory 512M --strict --cpus 2")
        .words("--disk size=16M --fault icrc,op=write,nth=100")
        .args(Linux::WithTools.options(&sandbox, &script))
        .passes();
    let steps = Steps::of(&run.stdout);
    steps.shows("online", &["0-1"]);
    steps.shows("fio", &["jobs=2): err= 0", "issued rwts: total=512,512"]);
    steps.shows("log", &["Brought up 1 node, 2 CPUs", "ICRC"]);
    steps.lacks("log", &WRONG_MODEL);
    steps.lacks("log", &["Firmware Bug"]);
}
