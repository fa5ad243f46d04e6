//! The checksum of POSIX `cksum`, which a check in any shell can repeat.

const POLYNOMIAL: u32 = 0x04C1_1DB7;

const TABLE: [u32; 256] = {
    let mut table = [0; 256];
    let mut byte = 0;
    while byte < table.len() {
        let (mut crc, mut bits) = ((byte as u32) << 24, 8);
        while bits > 0 {
            crc = (crc << 1) ^ ((crc >> 31) * POLYNOMIAL);
            bits -= 1;
        }
        table[byte] = crc;
        byte += 1;
    }
    table
};

pub(super) fn cksum(bytes: &[u8]) -> u32 {
    let length = bytes.len();
    let digits = (usize::BITS - length.leading_zeros()).div_ceil(8) as usize;
    let step = |crc: u32, &byte: &u8| (crc << 8) ^ TABLE[usize::from((crc >> 24) as u8 ^ byte)];
    let length = &length.to_le_bytes()[..digits];
    !bytes.iter().chain(length).fold(0, step)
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
