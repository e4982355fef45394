//! NEON looks up the products of each nibble with a table instruction. Every AArch64 CPU that runs Linux has it.

use std::arch::aarch64::*;

use super::field::nibble_tables;
use super::kernel::{Kernel, Vector, vectorised};

pub fn available() -> [(&'static str, Kernel); 1] {
    [("neon", vectorised::<uint8x16_t>)]
}

impl Vector for uint8x16_t {
    type Factor = [[u8; 16]; 2];

    fn factor(value: u8) -> Self::Factor {
        nibble_tables(value)
    }

    #[inline(always)]
    unsafe fn add_product(self, [low, high]: &Self::Factor, bytes: Self) -> Self {
        // SAFETY: each table is 16 bytes long.
        unsafe {
            let low = vqtbl1q_u8(vld1q_u8(low.as_ptr()), vandq_u8(bytes, vdupq_n_u8(0x0f)));
            let high = vqtbl1q_u8(vld1q_u8(high.as_ptr()), vshrq_n_u8::<4>(bytes));
            veorq_u8(self, veorq_u8(low, high))
        }
    }
}
