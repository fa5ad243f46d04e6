//! Finds a failure that no flush could prevent, since the guest's own order of writes brings it about.

use headcrash_disk::log::Record;

use super::{Failure, Recording};
use crate::Error;
use crate::judge::Sectors;

/// The last write that the state keeps and the guest's next, if the state has just the writes up to
/// that one. It must also have no promise on its console that came after the next was issued.
pub(crate) fn writes_around(
    failure: &Failure,
    recording: &Recording,
) -> Result<Option<[Sectors; 2]>, Error> {
    let (mut writes, mut commands, mut completed, mut console) = (Vec::new(), 0, 0, 0);
    for record in recording.reader()? {
        let is_before_cut = commands < failure.state.cut();
        match record.map_err(|cause| recording.invalid(cause))? {
            Record::Console(bytes) if commands <= failure.state.cut() => {
                console += bytes.end - bytes.start
            }
            Record::Console(_) => {}
            Record::Flush(_) => commands += 1,
            Record::Change(change) => {
                (commands, completed) = (commands + 1, completed + u64::from(is_before_cut));
                let size = u64::from(recording.bases()[change.disk].sector_size);
                let sectors = Sectors {
                    disk: change.disk,
                    lba: change.range.start / size,
                    sectors: (change.range.end - change.range.start) / size,
                };
                writes.push((sectors, change.printed));
                if !is_before_cut {
                    break;
                }
            }
        }
    }
    // Writes are numbered from 1.
    let kept = failure.lost.first().map_or(completed, |it| it.number - 1);
    let lost = failure.lost.iter().filter(|it| it.torn_lbas.is_empty());
    let is_prefix = failure.reordered.is_empty()
        && lost
            .map(|it| it.number)
            .eq(kept + 1..=completed.max(kept + failure.lost.len() as u64));
    let console = failure.state.earlier_console().unwrap_or(console);
    Ok(match writes.get((kept as usize).wrapping_sub(1)..) {
        Some(&[(last, _), (next, printed), ..]) if is_prefix && printed >= console => {
            Some([last, next])
        }
        _ => None,
    })
}
