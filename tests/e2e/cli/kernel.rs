//! Multiboot kernels of a few instructions, put together by the test that boots them.

use crate::support::{Cmd, Sandbox};

const MAGIC: u32 = 0x1bad_b002;
const HAS_ADDRESSES: u32 = 1 << 16;
const BASE: u32 = 0x10_0000;
const HEADER_BYTES: u32 = 32;
const SERIAL: u16 = 0x3f8;
const IDE_DATA: u16 = 0x1f0;

/// 32-bit code, which idles when it runs out.
#[derive(Default)]
pub(super) struct Kernel(Vec<u8>);

impl Kernel {
    pub(super) fn code(mut self, bytes: &[u8]) -> Kernel {
        self.0.extend_from_slice(bytes);
        self
    }

    /// `mov dx, port`
    pub(super) fn port(self, port: u16) -> Kernel {
        self.code(&[0x66, 0xba]).code(&port.to_le_bytes())
    }

    /// `mov al, value; out dx, al`
    pub(super) fn out(self, port: u16, value: u8) -> Kernel {
        self.port(port).code(&[0xb0, value, 0xee])
    }

    pub(super) fn print(self, text: &str) -> Kernel {
        (text.bytes()).fold(self, |kernel, byte| kernel.out(SERIAL, byte))
    }

    /// Writes at the top of the text screen: `mov word [cell], character`
    pub(super) fn draw(self, text: &str) -> Kernel {
        let cells = (0xb_8000u32..).step_by(2).zip(text.bytes());
        cells.fold(self, |kernel, (cell, byte)| {
            let store = kernel.code(&[0x66, 0xc7, 0x05]);
            store.code(&cell.to_le_bytes()).code(&[byte, 0x07])
        })
    }

    /// Prints the command line, from the Multiboot information at `ebx`.
    pub(super) fn print_command_line(self) -> Kernel {
        // mov esi, [ebx + 16]; again: lodsb; test al, al; jz done; out dx, al; jmp again
        let walk = [0x8b, 0x73, 16, 0xac, 0x84, 0xc0, 0x74, 3, 0xee, 0xeb, 0xf8];
        self.port(SERIAL).code(&walk)
    }

    /// Waits for a byte of input, and prints it.
    pub(super) fn echo(self) -> Kernel {
        // again: in al, dx; test al, 1; jz again
        let waited = self.port(SERIAL + 5).code(&[0xec, 0xa8, 1, 0x74, 0xfb]);
        // in al, dx; out dx, al
        waited.port(SERIAL).code(&[0xec, 0xee])
    }

    /// Writes a sector of this byte to LBA 0 of the primary master, and does not flush it.
    pub(super) fn write_sector(self, byte: u8) -> Kernel {
        let registers = (IDE_DATA + 2..).zip([1, 0, 0, 0, 0xe0, 0x30]);
        let issued = registers.fold(self, |kernel, (port, value)| kernel.out(port, value));
        // mov ax, word; then each time: out dx, ax
        let ready = issued.wait_for_drive().port(IDE_DATA);
        let filled = ready.code(&[0x66, 0xb8, byte, byte]);
        filled.code(&[0x66, 0xef].repeat(256)).wait_for_drive()
    }

    fn wait_for_drive(self) -> Kernel {
        // Four times in al, dx; again: in al, dx; test al, BSY; jnz again
        let settled = self.port(0x3f6).code(&[0xec; 4]);
        let poll = [0xec, 0xa8, 0x80, 0x75, 0xfb];
        settled.port(IDE_DATA + 7).code(&poll)
    }

    /// A driver's mistake: `in ax, dx` on the data port, with no command.
    pub(super) fn read_data_unasked(self) -> Kernel {
        self.port(IDE_DATA).code(&[0x66, 0xed])
    }

    pub(super) fn exit(self, code: u8) -> Kernel {
        self.out(0xf4, code)
    }

    /// `ud2`, with no handler.
    pub(super) fn crash(self) -> Kernel {
        self.code(&[0x0f, 0x0b])
    }

    /// Writes the image as `kernel.bin`.
    pub(super) fn save(self, sandbox: &Sandbox) {
        let checksum = (MAGIC + HAS_ADDRESSES).wrapping_neg();
        let entry = BASE + HEADER_BYTES;
        let header = [MAGIC, HAS_ADDRESSES, checksum, BASE, BASE, 0, 0, entry];
        // With every line masked: sti; again: hlt; jmp again
        let masked = self.out(0x21, 0xff).out(0xa1, 0xff);
        let code = masked.code(&[0xfb, 0xf4, 0xeb, 0xfd]).0;
        let header = header.map(u32::to_le_bytes).concat();
        sandbox.write("kernel.bin", [header, code].concat());
    }

    /// `headcrash run` with this kernel.
    pub(super) fn run(self, sandbox: &Sandbox, words: &str) -> Cmd {
        self.save(sandbox);
        sandbox.headcrash("run --kernel kernel.bin").words(words)
    }
}
