use vm_memory::{Bytes, GuestAddress};

use super::*;
use crate::layout::MIB;

const CODE: &[u8] = b"kernel code";
const MULTIBOOT: u32 = 0x1BAD_B002;

fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_le_bytes()).collect()
}

fn multiboot_header(flags: u32, addresses: &[u32]) -> Vec<u8> {
    let checksum = MULTIBOOT.wrapping_add(flags).wrapping_neg();
    [words(&[MULTIBOOT, flags, checksum]), words(addresses)].concat()
}

/// A flat Multiboot image for `start`, whose zeroed data ends at `end`.
fn flat(start: u32, end: u32) -> Vec<u8> {
    [
        &multiboot_header(1 << 16, &[start, start, 0, end, start + 32]),
        CODE,
    ]
    .concat()
}

/// An ELF64 file with one segment, which holds `CODE`, and `notes`, which may be any header.
fn elf64(linked_at: u64, physical: u64, notes: &[u8]) -> Vec<u8> {
    const HEADERS: u64 = 64 + 2 * 56;
    let (code_size, notes_size) = (CODE.len() as u64, notes.len() as u64);
    let fields: [&[u64]; 4] = [
        &[0x0001_0102_464C_457F, 0, 0x1_003E_0002, linked_at],
        &[64, 0, 56 << 48 | 64 << 32, 2],
        &[
            1,
            HEADERS + notes_size,
            linked_at,
            physical,
            code_size,
            4096,
            4096,
        ],
        &[4, HEADERS, 0, 0, notes_size, notes_size, 4],
    ];
    let headers: Vec<u8> = fields
        .concat()
        .into_iter()
        .flat_map(u64::to_le_bytes)
        .collect();
    [&headers, notes, CODE].concat()
}

fn pvh() -> Vec<u8> {
    let note = words(&[4, 4, 18, u32::from_le_bytes(*b"Xen\0"), 0x10_0000]);
    elf64(MIB, MIB, &note)
}

fn bzimage() -> Vec<u8> {
    let mut image = vec![0; 1024];
    image[0x1F1] = 1;
    image[0x201..0x208].copy_from_slice(b"\x6AHdrS\x0F\x02");
    image[0x211] = 1;
    for (offset, value) in [
        (0x214, 1 << 20),
        (0x22C, u32::MAX),
        (0x238, 20),
        (0x260, 5 << 20),
    ] {
        image[offset..offset + 4].copy_from_slice(&value.to_le_bytes());
    }
    [&image, CODE].concat()
}

fn module(data: &[u8]) -> Module {
    Module {
        name: "module".into(),
        data: data.into(),
    }
}

struct Booted(GuestMemoryMmap, KernelEntry);

impl Booted {
    fn bytes(&self, address: u64, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        self.0
            .read_slice(&mut bytes, GuestAddress(address))
            .unwrap();
        bytes
    }

    fn word(&self, address: u64) -> u64 {
        self.0
            .read_obj::<u32>(GuestAddress(address))
            .unwrap()
            .into()
    }
}

fn boot(image: Vec<u8>, line: &str, modules: Vec<Module>) -> Result<Booted, BootError> {
    let inventory = Inventory::bare(Ram::new(8 * MIB).unwrap());
    match Boot::kernel("my kernel", image, line, modules).and_then(|boot| boot.load(&inventory)) {
        Ok(Loaded {
            ram,
            entry: Entry::Kernel(entry),
            ..
        }) => Ok(Booted(ram, entry)),
        Err(Error::Boot { problem, .. }) => Err(problem),
        _ => panic!("neither a kernel nor a boot error"),
    }
}

fn refusal(image: Vec<u8>) -> String {
    boot(image, "", Vec::new()).err().unwrap().to_string()
}

#[test]
fn a_higher_half_multiboot_kernel_starts_at_its_physical_entry() {
    let image = elf64(0xFFFF_8000_0010_0000, MIB, &multiboot_header(0, &[]));
    let booted = boot(image, "a b", Vec::new()).unwrap();
    let registers = booted.1.registers;
    assert_eq!((registers.rip, booted.1.page_table), (MIB, None));
    assert_eq!(booted.bytes(MIB, CODE.len()), CODE);
    assert_eq!(
        booted.bytes(booted.word(registers.rbx + 16), 14),
        b"my_kernel a b\0"
    );
}

#[test]
fn boot_data_keeps_clear_of_a_kernel_in_low_memory() {
    let booted = boot(flat(0x8000, 0x9_F000), &"x".repeat(5000), Vec::new()).unwrap();
    assert_eq!(booted.bytes(0x8020, CODE.len()), CODE);
    assert!(booted.bytes(0x8100, 0x9_6F00).iter().all(|&byte| byte == 0));
}

#[test]
fn modules_follow_the_kernels_zeroed_data() {
    let modules = vec![module(b"one"), module(b""), module(b"three")];
    let booted = boot(flat(1 << 20, 0x20_0001), "", modules).unwrap();
    let list = booted.word(booted.1.registers.rbx + 24);
    let place = |index: u64| {
        (
            booted.word(list + index * 16),
            booted.word(list + index * 16 + 4),
        )
    };
    assert_eq!(place(0), (0x20_1000, 0x20_1003));
    assert_eq!(place(1), (0x20_2000, 0x20_2000));
    assert_eq!(booted.bytes(place(2).0, 5), b"three");
}

#[test]
fn linux_gets_its_modules_joined_at_the_top_of_ram() {
    let booted = boot(bzimage(), "quiet", vec![module(b"abcde"), module(b"f")]).unwrap();
    let zero_page = booted.1.registers.rsi;
    let (start, size) = (
        booted.word(zero_page + 0x218),
        booted.word(zero_page + 0x21C),
    );
    assert_eq!(start, 8 * MIB - 4096);
    assert_eq!(booted.bytes(start, size as usize), b"abcde\0\0\0f");
    assert_eq!(booted.bytes(booted.1.registers.rip, CODE.len()), CODE);
}

#[test]
fn what_does_not_fit_is_refused_with_the_amount() {
    let too_little = |needed| Some(BootError::TooLittleMemory { needed });
    assert_eq!(
        boot(flat(1 << 20, 9 << 20), "", vec![]).err(),
        too_little(9 * MIB)
    );
    assert_eq!(
        boot(bzimage(), "", vec![module(&vec![0; 3 << 20])]).err(),
        too_little(9 * MIB)
    );
    let (length, limit) = (21, 20);
    let too_long = boot(bzimage(), &"x".repeat(length), vec![]).err();
    assert_eq!(too_long, Some(BootError::CommandLine { length, limit }));
}

#[test]
fn an_old_setup_header_ends_before_the_newer_fields() {
    let mut image = bzimage();
    image[0x206] = 7;
    image[0x248..0x268].fill(b'x');
    assert!(boot(image.clone(), "", Vec::new()).is_ok());
    image[0x214..0x218].fill(0);
    assert!(refusal(image).contains("only in real mode"));
}

#[test]
fn near_misses_are_named() {
    let version_2 = words(&[0xE852_50D6, 0, 24, (0xE852_50D6u32 + 24).wrapping_neg()]);
    let late_header = [vec![0; 8192], flat(1 << 20, 0)].concat();
    for (image, words) in [
        (Vec::new(), "empty"),
        (b"hello\n".to_vec(), "not a kernel"),
        (b"\x1F\x8B\x08".to_vec(), "compressed"),
        ([&[0; 510][..], b"\x55\xAA"].concat(), "--boot disk"),
        (elf64(MIB, MIB, &version_2), "Multiboot 2"),
        (late_header, "first 8 KiB"),
        (multiboot_header(0, &[]), "no address fields"),
        (multiboot_header(1 << 7, &[]), "0x80"),
        (flat(1 << 20, 1 << 19), "out of order"),
        (flat(0xF_0000, 0), "not RAM"),
        (elf64(!0 << 31, !0 << 31, &[]), "AT()"),
        (pvh()[..100].to_vec(), "past its end"),
        (bzimage()[..1024].to_vec(), "shorter"),
        (std::fs::read("/proc/self/exe").unwrap(), "not a kernel"),
    ] {
        let message = refusal(image);
        assert!(message.contains(words), "{message:?} lacks {words:?}");
    }
}

#[test]
fn a_disk_image_is_no_bios() {
    let error = Boot::bios("disk.img", vec![0; 128 << 10], None).unwrap_err();
    assert!(
        error
            .to_string()
            .starts_with("cannot boot disk.img: it is not a BIOS")
    );
}

#[test]
fn damaged_headers_never_panic() {
    let multiboot_elf = elf64(MIB, MIB, &multiboot_header(0, &[]));
    let plain = elf64(!0 << 31, MIB, &[]);
    let mut loaded = 0;
    for image in [
        flat(1 << 20, 2 << 20),
        multiboot_elf,
        pvh(),
        plain,
        bzimage(),
    ] {
        for at in (0..image.len())
            .filter(|at| !(0x100..0x1F0).contains(at))
            .take(400)
        {
            for (width, value) in [(1, 0), (1, 0x7F), (1, 0xFF), (8, 0xFF)] {
                let mut image = image.clone();
                image[at..]
                    .iter_mut()
                    .take(width)
                    .for_each(|byte| *byte = value);
                loaded += usize::from(boot(image, "x", vec![module(b"m")]).is_ok());
            }
            let _ = boot(image[..at].to_vec(), "", Vec::new());
        }
    }
    assert!(loaded > 1000, "only {loaded} reached the loader's end");
}
