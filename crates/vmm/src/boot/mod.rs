//! Ways to boot. A kernel's format is told from its content; loading needs memory, and no KVM.

mod bios;
mod dirt;
mod elf;
mod image;
mod linux;
mod loader;
mod multiboot;
mod multiboot_video;
mod option_rom;
mod plain;
mod pvh;
#[cfg(test)]
mod tests;

use std::borrow::Cow;
use std::fmt;

use kvm_bindings::kvm_regs;
use vm_memory::GuestMemoryMmap;

use self::elf::Elf;
use self::image::Image;
use self::loader::Loader;
use crate::error::Doing;
use crate::layout::{self, FRAME_BUFFER, Ram};
use crate::platform::{FwCfg, Inventory, Mode};
use crate::{BootError, Checkpoint, Error, diagnosis};

/// The video ROM that suits this machine. SeaBIOS packages have it beside the BIOS image.
pub const VIDEO_ROM_NAME: &str = "vgabios-isavga.bin";

/// A kernel or a BIOS whose format has been checked.
#[derive(Clone)]
pub struct Boot {
    name: String,
    kind: Kind,
}

#[derive(Clone)]
enum Kind {
    Kernel(Kernel),
    Bios(bios::Bios),
    Resumed(Checkpoint),
}

/// What is known of a guest without running it.
#[derive(Clone, Copy, Default)]
pub(crate) struct Traits {
    pub(crate) is_bios: bool,
    pub(crate) is_linux: bool,
    wants_graphics: bool,
}

/// A file to load beside a kernel.
#[derive(Clone)]
pub struct Module {
    /// The string that a Multiboot or PVH kernel is given with it.
    pub name: String,
    /// Its content. For Linux, the modules are joined into one initial RAM disk.
    pub data: Vec<u8>,
}

#[derive(Clone)]
struct Kernel {
    image: Cow<'static, [u8]>,
    command_line: String,
    modules: Vec<Module>,
    is_linux: bool,
    /// The bits in a pixel, if it is a Multiboot kernel that asks for graphics.
    wanted_depth: Option<u16>,
}

enum Format<'a> {
    Linux(linux::BzImage<'a>),
    Multiboot(multiboot::Multiboot<'a>),
    Pvh { elf: Elf<'a>, entry: u32 },
    Plain(Elf<'a>),
}

/// A machine's memory with the guest in it.
pub(crate) struct Loaded {
    pub(crate) ram: GuestMemoryMmap,
    pub(crate) device_memory: GuestMemoryMmap,
    pub(crate) entry: Entry,
    pub(crate) fw_cfg: Option<FwCfg>,
    /// The graphics mode that the kernel was told of.
    pub(crate) video_mode: Option<Mode>,
}

pub(crate) enum Entry {
    ResetVector,
    Kernel(KernelEntry),
}

/// Flat segments, with interrupts off.
pub(crate) struct KernelEntry {
    pub(crate) registers: kvm_regs,
    pub(crate) gdt: u64,
    /// The data segment's selector is the next, and the last in the GDT.
    pub(crate) code_selector: u16,
    /// Long mode if there is one; otherwise 32-bit protected mode without paging.
    pub(crate) page_table: Option<u64>,
}

impl Boot {
    /// A Multiboot 1, PVH, plain ELF64 or bzImage kernel.
    ///
    /// `name` appears in messages, and as the first word of a Multiboot command line.
    pub fn kernel(
        name: &str,
        image: impl Into<Cow<'static, [u8]>>,
        command_line: &str,
        modules: Vec<Module>,
    ) -> Result<Boot, Error> {
        let image = image.into();
        let format = Format::of(&image).map_err(blame(name))?;
        let wanted_depth = match &format {
            Format::Multiboot(kernel) => kernel.video.wanted_depth(),
            _ => None,
        };
        let is_linux = format.is_linux();
        Ok(Boot {
            name: name.into(),
            kind: Kind::Kernel(Kernel {
                image,
                command_line: command_line.into(),
                modules,
                is_linux,
                wanted_depth,
            }),
        })
    }

    /// Refuses a file whose first megabytes show that it is no kernel.
    pub fn check_start_of_kernel(name: &str, start: &[u8]) -> Result<(), Error> {
        match Format::of(start) {
            // What tells an ELF file's format may lie anywhere in it.
            Err(error @ BootError::Unsupported(_)) if !start.starts_with(&object::elf::ELFMAG) => {
                Err(blame(name)(error))
            }
            _ => Ok(()),
        }
    }

    /// SeaBIOS, which boots the first disk or CD. With the file [`VIDEO_ROM_NAME`], what a guest prints
    /// through the BIOS reaches the text screen as well as the console, and VESA modes can be set.
    pub fn bios(name: &str, image: Vec<u8>, video_rom: Option<Vec<u8>>) -> Result<Boot, Error> {
        Ok(Boot {
            name: name.into(),
            kind: Kind::Bios(bios::Bios::new(image, video_rom).map_err(blame(name))?),
        })
    }

    /// The guest of an earlier run, from one of its checkpoints on. The machine must be configured
    /// as that one was, but for its timeout, and for rules that the guest had not reached.
    pub fn resume(checkpoint: Checkpoint) -> Boot {
        Boot {
            name: "a checkpoint".into(),
            kind: Kind::Resumed(checkpoint),
        }
    }

    /// Says so if this host's KVM is known not to run such a guest.
    pub fn host_warning(&self) -> Option<String> {
        self.traits()
            .is_linux
            .then(diagnosis::linux_warning)
            .flatten()
    }

    /// Loads the guest into `memory` bytes of RAM, as a run would, and discards them. Needs no KVM.
    pub fn dry_run(&self, memory: u64) -> Result<(), Error> {
        self.load(&Inventory::bare(Ram::new(memory)?)).map(drop)
    }

    /// Whether it is a Multiboot kernel that asks for graphics, which a frame buffer would give it.
    pub fn wants_graphics(&self) -> bool {
        self.traits().wants_graphics
    }

    pub(crate) fn traits(&self) -> Traits {
        match &self.kind {
            Kind::Kernel(kernel) => Traits {
                is_bios: false,
                is_linux: kernel.is_linux,
                wants_graphics: kernel.wanted_depth.is_some(),
            },
            Kind::Bios(_) => Traits {
                is_bios: true,
                ..Traits::default()
            },
            Kind::Resumed(checkpoint) => checkpoint.traits(),
        }
    }

    pub(crate) fn checkpoint(&self) -> Option<Checkpoint> {
        match &self.kind {
            Kind::Resumed(checkpoint) => Some(checkpoint.clone()),
            Kind::Kernel(_) | Kind::Bios(_) => None,
        }
    }

    pub(crate) fn load(&self, inventory: &Inventory) -> Result<Loaded, Error> {
        let ram = inventory.ram.allocate()?;
        if inventory.hardware.has_dirty_ram {
            dirt::spread(&ram, inventory.seed).doing("fill RAM for dirty-ram")?;
        }
        let kernel = match &self.kind {
            Kind::Bios(bios) => return bios.load(ram, inventory),
            Kind::Resumed(checkpoint) => {
                return Ok(Loaded {
                    device_memory: checkpoint.restore_memory(&ram)?,
                    ram,
                    entry: Entry::ResetVector,
                    fw_cfg: None,
                    video_mode: None,
                });
            }
            Kind::Kernel(kernel) => kernel,
        };
        let entry = kernel
            .load(&self.name, Loader::new(&ram, inventory))
            .map_err(blame(&self.name))?;
        let frame_buffer = inventory.frame_buffer.map(|_| FRAME_BUFFER);
        let device_memory = layout::map(frame_buffer.into_iter()).doing("map the frame buffer")?;
        Ok(Loaded {
            ram,
            device_memory,
            video_mode: kernel.video_mode(inventory),
            entry: Entry::Kernel(entry),
            fw_cfg: None,
        })
    }
}

impl fmt::Debug for Boot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Boot").field(&self.name).finish()
    }
}

impl fmt::Debug for Module {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Module({:?}, {} bytes)", self.name, self.data.len())
    }
}

impl Kernel {
    fn video_mode(&self, inventory: &Inventory) -> Option<Mode> {
        let (width, height) = inventory.frame_buffer?;
        Some(Mode::new(width, height, self.wanted_depth?))
    }

    fn load(&self, name: &str, loader: Loader<'_>) -> Result<KernelEntry, BootError> {
        match Format::of(&self.image)? {
            Format::Linux(image) => image.load(self, loader),
            Format::Multiboot(image) => image.load(name, self, loader),
            Format::Pvh { elf, entry } => pvh::load(&elf, entry, self, loader),
            Format::Plain(elf) => plain::load(&elf, self, loader),
        }
    }
}

impl Format<'_> {
    fn of(bytes: &[u8]) -> Result<Format<'_>, BootError> {
        let image = Image(bytes);
        if let Some(linux) = linux::BzImage::parse(image)? {
            return Ok(Format::Linux(linux));
        }
        if let Some(multiboot) = multiboot::Multiboot::parse(image)? {
            return Ok(Format::Multiboot(multiboot));
        }
        let Some(elf) = Elf::parse(image)? else {
            multiboot::refuse_near_miss(image)?;
            return Err(BootError::Unsupported(what_else(bytes)));
        };
        if let Some(entry) = pvh::entry(&elf) {
            return Ok(Format::Pvh { elf, entry });
        }
        multiboot::refuse_near_miss(image)?;
        plain::check(&elf)?;
        Ok(Format::Plain(elf))
    }

    fn is_linux(&self) -> bool {
        match self {
            Format::Linux(_) => true,
            Format::Pvh { elf, .. } | Format::Plain(elf) => elf.is_linux_kernel(),
            Format::Multiboot(_) => false,
        }
    }
}

/// Says what a file that is no kernel seems to be.
fn what_else(bytes: &[u8]) -> &'static str {
    const COMPRESSED: [&[u8]; 4] = [b"\x1F\x8B", b"\xFD7zXZ", b"\x28\xB5\x2F\xFD", b"BZh"];
    let has = |offset: usize, magic: &[u8]| bytes.get(offset..offset + magic.len()) == Some(magic);
    if bytes.is_empty() {
        "the file is empty; give --kernel a Multiboot 1, PVH, ELF64 or bzImage kernel"
    } else if COMPRESSED.iter().any(|magic| has(0, magic)) {
        "it is compressed, and not a kernel as it stands; unpack it first"
    } else if headcrash_disk::is_iso(bytes) {
        "it is an ISO image, not a kernel; boot it with --cdrom"
    } else if has(510, b"\x55\xAA") {
        "it is a boot sector or a disk image, not a kernel; give it to --disk, with --boot disk"
    } else if has(0, b"MZ") {
        "it is a UEFI or Windows program, and this machine has no UEFI; \
         give --kernel a Multiboot 1, PVH, ELF64 or bzImage kernel"
    } else {
        "it is not a kernel; give --kernel a Multiboot 1, PVH, ELF64 or bzImage file"
    }
}

fn blame(name: &str) -> impl Fn(BootError) -> Error {
    move |problem| Error::Boot {
        name: name.into(),
        problem,
    }
}
