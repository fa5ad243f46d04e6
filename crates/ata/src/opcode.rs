//! Command codes.

macro_rules! opcodes {
    ($($name:ident = $code:literal,)*) => {
        $(
            #[doc = concat!("Command ", stringify!($code), ".")]
            pub const $name: u8 = $code;
        )*

        /// The constant's name for a known command.
        pub const fn name(opcode: u8) -> Option<&'static str> {
            match opcode {
                $($code => Some(stringify!($name)),)*
                _ => None,
            }
        }
    };
}

opcodes! {
    NOP = 0x00,
    DATA_SET_MANAGEMENT = 0x06,
    DEVICE_RESET = 0x08,
    RECALIBRATE = 0x10,
    READ_SECTORS = 0x20,
    READ_SECTORS_NO_RETRY = 0x21,
    READ_SECTORS_EXT = 0x24,
    READ_DMA_EXT = 0x25,
    READ_NATIVE_MAX_ADDRESS_EXT = 0x27,
    READ_MULTIPLE_EXT = 0x29,
    READ_LOG_EXT = 0x2F,
    WRITE_SECTORS = 0x30,
    WRITE_SECTORS_NO_RETRY = 0x31,
    WRITE_SECTORS_EXT = 0x34,
    WRITE_DMA_EXT = 0x35,
    WRITE_MULTIPLE_EXT = 0x39,
    WRITE_DMA_FUA_EXT = 0x3D,
    READ_VERIFY_SECTORS = 0x40,
    READ_VERIFY_SECTORS_NO_RETRY = 0x41,
    READ_VERIFY_SECTORS_EXT = 0x42,
    WRITE_UNCORRECTABLE_EXT = 0x45,
    READ_LOG_DMA_EXT = 0x47,
    READ_FPDMA_QUEUED = 0x60,
    WRITE_FPDMA_QUEUED = 0x61,
    SEEK = 0x70,
    EXECUTE_DEVICE_DIAGNOSTIC = 0x90,
    INITIALIZE_DEVICE_PARAMETERS = 0x91,
    PACKET = 0xA0,
    IDENTIFY_PACKET_DEVICE = 0xA1,
    SMART = 0xB0,
    READ_MULTIPLE = 0xC4,
    WRITE_MULTIPLE = 0xC5,
    SET_MULTIPLE_MODE = 0xC6,
    READ_DMA = 0xC8,
    READ_DMA_NO_RETRY = 0xC9,
    WRITE_DMA = 0xCA,
    WRITE_DMA_NO_RETRY = 0xCB,
    WRITE_MULTIPLE_FUA_EXT = 0xCE,
    STANDBY_IMMEDIATE = 0xE0,
    IDLE_IMMEDIATE = 0xE1,
    STANDBY = 0xE2,
    IDLE = 0xE3,
    CHECK_POWER_MODE = 0xE5,
    SLEEP = 0xE6,
    FLUSH_CACHE = 0xE7,
    FLUSH_CACHE_EXT = 0xEA,
    IDENTIFY_DEVICE = 0xEC,
    SET_FEATURES = 0xEF,
    READ_NATIVE_MAX_ADDRESS = 0xF8,
}
