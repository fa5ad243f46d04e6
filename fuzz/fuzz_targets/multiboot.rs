//! The kernel loaders, with and without a valid Multiboot header in the input.

#![no_main]

use headcrash_vmm::{Boot, Module};

const MAGIC: u32 = 0x1BAD_B002;
/// Past an ELF header and a few program headers.
const HEADER_AT: usize = 256;

fn load(image: Vec<u8>) {
    let module = Module {
        name: "module".into(),
        data: vec![1; 100],
    };
    if let Ok(boot) = Boot::kernel("kernel", image, "a b", vec![module]) {
        let _ = boot.dry_run(8 << 20);
    }
}

libfuzzer_sys::fuzz_target!(|image: &[u8]| {
    load(image.to_vec());
    let mut image = image.to_vec();
    if let Some(header) = image.get_mut(HEADER_AT..HEADER_AT + 12) {
        let flags = u32::from_le_bytes([header[4], 0, header[6], 0]);
        let words = [MAGIC, flags, MAGIC.wrapping_add(flags).wrapping_neg()];
        header.copy_from_slice(words.map(u32::to_le_bytes).as_flattened());
        load(image);
    }
});
