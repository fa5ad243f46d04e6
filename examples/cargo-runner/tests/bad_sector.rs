//! The runner in `.cargo/config.toml` makes sector 7 unreadable.

#![no_std]
#![no_main]

use example_kernel::{exit, ide, test};

#[unsafe(no_mangle)]
extern "C" fn kernel_main() -> ! {
    test("a good sector reads", || {
        assert!(ide::read(6, |word| assert!(word == 0)).is_ok());
    });
    test("a bad sector is reported", || {
        assert!(ide::read(7, |_| ()) == Err(ide::Error::BadSector));
    });
    test("a write heals it", || {
        assert!(ide::fill(7, 0xbeef).is_ok());
        assert!(ide::read(7, |word| assert!(word == 0xbeef)).is_ok());
    });
    exit(0)
}
