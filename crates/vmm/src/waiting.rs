//! What the guest waits for: the CPUs' side of the disks' diagnosis, and whether anything could wake it.

use std::sync::atomic::Ordering;
use std::time::Duration;

use headcrash_devices::{Activity, Guest, Snapshot};
use kvm_ioctls::Error;

use crate::kvm::{Chips, Cpu, Timer};
use crate::parts::Machine;

/// The keyboard's and the serial ports'.
const INPUT_LINES: u16 = 1 << 1 | 1 << 3 | 1 << 4;

/// Describes a guest that has not ended, and fills in the routes of the disks' interrupts.
/// `cpus` starts with the first.
pub(crate) fn observe(
    cpus: &[&Cpu],
    snapshot: &mut Snapshot,
    last_output: Duration,
    stuck_since: Option<Duration>,
) -> Result<Guest, Error> {
    let chips = Chips::read(cpus)?;
    snapshot.set_routes(|source| chips.route(source));
    let interrupts_on = cpus.iter().any(|cpu| cpu.has_interrupts_on() == Ok(true));
    let all = |holds: fn(&Cpu) -> Result<bool, Error>| cpus.iter().all(|it| holds(it) == Ok(true));
    Ok(Guest {
        activity: if all(Cpu::is_parked_for_good) {
            Activity::Ended
        } else if all(Cpu::is_halted) {
            Activity::Halted
        } else {
            Activity::Running { interrupts_on }
        },
        stuck_since,
        last_output,
        listens_for_input: listens_for_input(cpus[0])?,
    })
}

pub(crate) fn listens_for_input(first: &Cpu) -> Result<bool, Error> {
    Ok(first.attention()?.open_lines & INPUT_LINES != 0)
}

/// Whether all CPUs have halted, and neither a timer, the disks nor input will interrupt them.
/// As in a jump of the clock, the deadlines are read before the interrupt controllers.
pub(crate) fn sleeps_for_ever(machine: &Machine, cpus: &[&Cpu]) -> Result<bool, Error> {
    let any = |holds: fn(&Cpu) -> Result<bool, Error>| {
        (cpus.iter()).try_fold(false, |found, cpu| Ok::<_, Error>(found || holds(cpu)?))
    };
    // What most guests fail on comes first, since this is asked at each jump of the clock.
    if cpus.is_empty()
        || machine.disks.idle_until().is_some()
        || any(|cpu| Ok(!cpu.is_halted()? || cpu.clocks()?.timer() != Timer::Silent))?
    {
        return Ok(false);
    }
    let hears_pit = any(Cpu::hears_pit)?;
    let input_is_open = machine.input_is_open.load(Ordering::Relaxed);
    let (timer, has_input) = (machine.board).with(|platform, _| {
        (
            platform.deadline(hears_pit),
            platform.has_input_to_announce(),
        )
    });
    Ok(timer.is_none()
        && !((input_is_open || has_input) && listens_for_input(cpus[0])?)
        && !any(Cpu::may_get_nmi)?
        && !any(Cpu::has_interrupt_waiting)?)
}
