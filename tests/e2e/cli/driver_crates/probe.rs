//! A test for `headcrash-boot` to boot. Its command line says which part of that crate to use.

#![no_main]

use std::arch::asm;
use std::hint::black_box;
use std::sync::atomic::{AtomicU8, Ordering::SeqCst};
use std::time::Duration;

use headcrash_boot::port::{in8, in16, out8};
use headcrash_boot::{command_line, dma, now, on_interrupt, pci, sleep, wait_until};

const IDENTIFY: u8 = 0xEC;

headcrash_boot::main!(main);

fn main() -> Result<(), &'static str> {
    match command_line() {
        "devices" => {
            let sectors = pci::ahci_controllers().find_map(identify_by_dma);
            println!("AHCI: {} sectors", sectors.unwrap());
            // With no line feed, it is still in a buffer at the exit.
            print!("IDE: {} sectors", identify_by_pio());
        }
        "time" => keep_time(),
        "error" => return Err("no luck"),
        "panic" => panic!("{} is not 2", black_box(1)),
        "file" => drop(std::fs::File::open("file")),
        "overflow" => _ = recurse(0),
        // SAFETY: it faults.
        "privileged" => unsafe { asm!("mov {}, cr3", out(reg) _) },
        "hang" => halt_for_ever(),
        other => panic!("no mode `{other}`"),
    }
    Ok(())
}

/// Has port 0 write to the stack, and waits for its interrupt.
fn identify_by_dma(controller: pci::AhciController) -> Option<u16> {
    static INTERRUPTS: AtomicU8 = AtomicU8::new(0);
    assert!(matches!(controller.size, 0x800 | 0x1000 | 0x2000));
    let register = move |offset| (controller.base + offset) as *mut u32;
    // SAFETY: the offsets are within the controller's registers.
    let get = move |offset| unsafe { register(offset).read_volatile() };
    // SAFETY: as for `get`, and the memory that they are given outlives the command.
    let set = move |offset, value| unsafe { register(offset).write_volatile(value) };
    let [ghc, is, clb, fb, port_is, ie, cmd, ssts, ci] =
        [4, 8, 0x100, 0x108, 0x110, 0x114, 0x118, 0x128, 0x138];
    if get(ssts) & 0xF != 3 {
        return None;
    }

    let mut identity = [0_u16; 256];
    let memory = dma(4096);
    assert!(memory.iter().all(|&byte| byte == 0));
    let list = memory.as_ptr() as u32;
    let mut memory = Box::leak(Box::new(memory)).chunks_exact_mut(4);
    let mut words = [0; 1024];
    words[..3].copy_from_slice(&[1 << 16 | 5, 0, list + 2048]);
    words[512] = u32::from_le_bytes([0x27, 0x80, IDENTIFY, 0]);
    words[544..548].copy_from_slice(&[identity.as_mut_ptr() as u32, 0, 0, 511]);
    for word in words {
        memory.next()?.copy_from_slice(&word.to_le_bytes());
    }

    on_interrupt(controller.irq?, move || {
        if get(is) != 0 {
            set(port_is, get(port_is));
            set(is, 1);
            INTERRUPTS.fetch_add(1, SeqCst);
        }
    });
    let setup = [(ghc, 1 << 31 | 2), (clb, list), (fb, list + 1024), (ie, 3)];
    for (offset, value) in setup.into_iter().chain([(cmd, 0x16), (cmd, 0x17), (ci, 1)]) {
        set(offset, value);
    }
    assert!(wait_until(Duration::MAX, || INTERRUPTS.load(SeqCst) > 0));
    Some(black_box(&mut identity)[60])
}

/// Waits for the interrupt as a driver in ring 0 would.
fn identify_by_pio() -> u16 {
    static STATUS: AtomicU8 = AtomicU8::new(0);
    let channel = pci::ide_channels().next().unwrap();
    on_interrupt(channel.irq.unwrap(), move || {
        STATUS.store(in8(channel.command + 7), SeqCst);
    });
    out8(channel.control, 0);
    out8(channel.command + 6, 0xE0);
    in8(channel.control);
    out8(channel.command + 7, IDENTIFY);
    while STATUS.load(SeqCst) & 0x09 == 0 {
        // SAFETY: these only wait.
        unsafe { asm!("cli", "sti", "hlt") };
    }
    assert!(STATUS.load(SeqCst) & 1 == 0, "IDENTIFY failed");
    [0; 256].map(|_| in16(channel.command))[60]
}

fn keep_time() {
    let (start, pause) = (now(), Duration::from_millis(70));
    sleep(pause);
    assert!(now() >= start + pause);
    assert!(!wait_until(Duration::ZERO, || false));

    let start = now();
    let (mut first, mut last, mut vector) = (1_u64, 2_u64, 3.0_f64);
    let (red_zone, carry): (u64, u8);
    // SAFETY: it only waits, and writes below the stack pointer.
    unsafe {
        asm!("mov [rsp - 8], r11", "stc", "hlt", "setc cl", "mov rdx, [rsp - 8]",
            inout("rax") first, inout("r11") last, inout("xmm0") vector,
            out("rdx") red_zone, out("cl") carry);
    }
    assert_eq!((first, last, vector, red_zone, carry), (1, 2, 3.0, 2, 1));
    assert!(now() >= start + Duration::from_millis(10));
}

fn recurse(depth: u64) -> u64 {
    match black_box([depth; 64]) {
        [u64::MAX, ..] => 0,
        frame => recurse(depth + 1) + frame[1],
    }
}

fn halt_for_ever() -> ! {
    // With every line masked, not even the timer wakes it.
    out8(0x21, 0xFF);
    loop {
        // SAFETY: it only waits.
        unsafe { asm!("hlt") };
    }
}
