//! QEMU's firmware configuration ports, without DMA: select an item, then read it byte by byte.

use std::collections::BTreeMap;

const SIGNATURE: u16 = 0x00;
const FEATURES: u16 = 0x01;
const CPU_COUNT: u16 = 0x05;
const MAX_CPUS: u16 = 0x0F;
const DIRECTORY: u16 = 0x19;
const FIRST_FILE: u16 = 0x20;
const TIMER_ON_PIN_2: u16 = 0x8002;

const NAME_SIZE: usize = 56;

#[derive(Clone)]
pub(crate) struct FwCfg {
    items: BTreeMap<u16, Vec<u8>>,
    selected: u16,
    offset: usize,
}

impl FwCfg {
    pub(crate) fn new(cpus: u8, files: Vec<(&str, Vec<u8>)>) -> FwCfg {
        let mut items = BTreeMap::from([(SIGNATURE, b"QEMU".to_vec())]);
        items.extend([FEATURES, TIMER_ON_PIN_2].map(|key| (key, vec![1])));
        items.extend([CPU_COUNT, MAX_CPUS].map(|key| (key, vec![cpus])));
        let mut directory = (files.len() as u32).to_be_bytes().to_vec();
        for (key, (name, content)) in (FIRST_FILE..).zip(files) {
            directory.extend((content.len() as u32).to_be_bytes());
            directory.extend(key.to_be_bytes());
            directory.extend([0; 2]);
            directory.extend(name.bytes().chain([0; NAME_SIZE]).take(NAME_SIZE));
            items.insert(key, content);
        }
        items.insert(DIRECTORY, directory);
        FwCfg {
            items,
            selected: SIGNATURE,
            offset: 0,
        }
    }

    pub(super) fn select(&mut self, key: u16) {
        (self.selected, self.offset) = (key, 0);
    }

    /// An unknown item, and whatever follows an item's end, reads as zeros.
    pub(super) fn read(&mut self) -> u8 {
        let item = self.items.get(&self.selected);
        let byte = item.and_then(|item| item.get(self.offset));
        self.offset += 1;
        byte.copied().unwrap_or(0)
    }
}
