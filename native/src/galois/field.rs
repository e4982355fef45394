//! GF(256) modulo x^8 + x^4 + x^3 + x^2 + 1, as in ISA-L and RAID 6.

const POLYNOMIAL: u8 = 0x1d;

pub fn multiply(mut a: u8, b: u8) -> u8 {
    let mut product = 0;
    for bit in 0..8 {
        product ^= a * (b >> bit & 1);
        a = (a << 1) ^ (POLYNOMIAL * (a >> 7));
    }
    product
}

/// A factor's products with each low nibble and each high nibble. Multiplication is linear, so two look-ups add up.
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
pub fn nibble_tables(factor: u8) -> [[u8; 16]; 2] {
    [0, 4].map(|shift| std::array::from_fn(|nibble| multiply(factor, (nibble as u8) << shift)))
}

/// Multiplication by `factor` as GF2P8AFFINEQB takes it: byte 7 - i holds the input bits that sum to output bit i.
#[cfg(target_arch = "x86_64")]
pub fn bit_matrix(factor: u8) -> u64 {
    let columns: [u8; 8] = std::array::from_fn(|bit| multiply(factor, 1 << bit));
    u64::from_be_bytes(std::array::from_fn(|row| (0..8).fold(0, |bits, bit| bits | (columns[bit] >> row & 1) << bit)))
}
