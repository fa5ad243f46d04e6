#![no_main]

use headcrash_boot::pci;
use tiny_ide::{Disk, Error};

headcrash_boot::main!(main);

fn main() -> Result<(), Error> {
    // SAFETY: these are a channel's ports, and nothing else uses them.
    let open = |it: pci::IdeChannel| unsafe { Disk::open(it.command, it.control) };
    let mut disk = pci::ide_channels().find_map(open).expect("a disk");

    let sector = [0xBEEF; 256];
    disk.write(7, &sector)?;
    disk.flush()?;
    assert!(disk.read(7)? == sector, "wrong data");
    Ok(())
}
