//! An ATA drive that fails like a real one, behind IDE and AHCI controllers.
