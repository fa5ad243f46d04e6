//! What `-drive` and `-blockdev` define: the host's side of a drive.

use anyhow::{Result, ensure};

use super::images::{Image, Node, Source};
use super::settings::Settings;

/// What a device can be given with `drive=`.
#[derive(Clone)]
pub(super) struct Backend {
    /// `None` for an empty drive.
    pub(super) image: Option<Image>,
    pub(super) is_snapshot: bool,
    pub(super) write_cache: bool,
}

impl Backend {
    /// Reads all that is left of a `-drive`. With `-snapshot`, `is_snapshot` is true.
    pub(super) fn of_drive(
        mut settings: Settings,
        is_cdrom: bool,
        is_snapshot: bool,
    ) -> Result<Backend> {
        settings.rename("readonly", "read-only")?;
        settings.rename("format", "driver")?;
        // QEMU takes these two words here, but not in `-blockdev`.
        for (short, word) in [("on", "unmap"), ("off", "ignore")] {
            if settings.text("discard") == short {
                settings.set("discard", word);
            }
        }
        let modes = [
            "writeback",
            "none",
            "off",
            "unsafe",
            "writethrough",
            "directsync",
        ];
        settings.refuse_repeated("cache")?;
        let mode = settings.take_word("cache", &modes)?;
        let write_cache = settings.take_switch("cache.writeback")?;
        let write_cache =
            write_cache.unwrap_or(!matches!(mode, Some("writethrough" | "directsync")));
        let is_snapshot = settings.take_switch("snapshot")?.unwrap_or(is_snapshot);
        let defaults = Node {
            read_only: settings.take_switch("read-only")?.unwrap_or(false) || is_cdrom,
            is_direct: matches!(mode, Some("none" | "off" | "directsync")),
            ..Node::default()
        };
        let aio = settings.take_text("aio")?;
        take_error_actions(&mut settings)?;
        take_speed_limits(&mut settings)?;
        ensure!(
            settings.take_switch("copy-on-read")? != Some(true),
            "copy-on-read would write to the image when the guest reads; leave it out"
        );

        let file = settings.take_path("file")?.filter(|name| !name.is_empty());
        let is_empty = file.is_none() && mode.is_none() && settings.keys().next().is_none();
        let read = || Image::read(settings, Source::Drive(file.as_deref()), &defaults);
        let image = (!is_empty).then(read).transpose()?;
        let file_node = image
            .as_ref()
            .map(|it| it.below.as_ref().unwrap_or(&it.top));
        file_node.unwrap_or(&defaults).check_aio(aio.as_deref())?;
        Ok(Backend {
            image,
            is_snapshot,
            write_cache,
        })
    }

    /// A node that a device uses by its `node-name`.
    pub(super) fn of_node(image: Image) -> Backend {
        Backend {
            image: Some(image),
            is_snapshot: false,
            write_cache: true,
        }
    }
}

/// Here an error of the host is always reported, to the guest and to the user. QEMU's `stop` loses
/// no data either, but its `ignore` does.
pub(super) fn take_error_actions(settings: &mut Settings) -> Result<()> {
    settings.take_word("rerror", &["report", "stop"])?;
    settings.take_word("werror", &["report", "stop", "enospc"])?;
    Ok(())
}

/// They change only how long a command takes.
fn take_speed_limits(settings: &mut Settings) -> Result<()> {
    for unit in ["bps", "iops"] {
        let mut is_limited = |short, long| -> Result<bool> {
            let key = format!("throttling.{unit}-{long}");
            settings.rename(&format!("{unit}{short}"), &key)?;
            Ok(settings.take_number::<u32>(&key)?.is_some_and(|it| it > 0))
        };
        let one_way = is_limited("_rd", "read")? | is_limited("_wr", "write")?;
        ensure!(
            !(is_limited("", "total")? && one_way),
            "limit {unit} in total or for each direction, not both"
        );
    }
    Ok(())
}
