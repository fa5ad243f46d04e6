//! The checksum of POSIX `cksum`, which a check in any shell can repeat.

use crc::{CRC_32_CKSUM, Crc};

static CRC: Crc<u32> = Crc::<u32>::new(&CRC_32_CKSUM);

/// The CRC covers the bytes, then their count: low byte first, in as few bytes as hold it.
pub(super) fn cksum(bytes: &[u8]) -> u32 {
    let length = bytes.len();
    let digits = (usize::BITS - length.leading_zeros()).div_ceil(8) as usize;
    let mut digest = CRC.digest();
    digest.update(bytes);
    digest.update(&length.to_le_bytes()[..digits]);
    digest.finalize()
}

#[cfg(test)]
mod tests {
    use super::cksum;

    #[test]
    fn agrees_with_the_program() {
        assert_eq!(cksum(b""), 4_294_967_295);
        assert_eq!(cksum(b"123456789"), 930_766_865);
    }
}
