//! Hardware CRCs. A seed is the checksum of the bytes that came before, so calls chain across pieces.

use crc_fast::{CrcAlgorithm, Digest, crc32_iscsi};
use napi::bindgen_prelude::{BigInt, Error, Result};
use napi_derive::napi;

use crate::BytesMut;

const CRC32_BYTES: usize = 4;

#[napi(js_name = "crc32c")]
pub fn crc32c(data: &[u8], seed: Option<u32>) -> u32 {
    match seed {
        None | Some(0) => crc32_iscsi(data),
        Some(seed) => resume(CrcAlgorithm::Crc32Iscsi, u64::from(!seed), data) as u32,
    }
}

#[napi(js_name = "crc32cBlocks")]
pub fn crc32c_blocks(data: &[u8], block_bytes: u32, sums: BytesMut) -> Result<()> {
    check_room(data, block_bytes, sums)?;
    for (block, sum) in data.chunks(block_bytes as usize).zip(sums.chunks_exact_mut(CRC32_BYTES)) {
        sum.copy_from_slice(&crc32_iscsi(block).to_le_bytes());
    }
    Ok(())
}

#[napi]
pub fn find_bad_block(data: &[u8], block_bytes: u32, sums: &[u8]) -> Result<i64> {
    check_room(data, block_bytes, sums)?;
    let mut pairs = data.chunks(block_bytes as usize).zip(sums.chunks_exact(CRC32_BYTES));
    Ok(pairs.position(|(block, sum)| sum != crc32_iscsi(block).to_le_bytes()).map_or(-1, |index| index as i64))
}

#[napi(js_name = "crc64nvme")]
pub fn crc64nvme(data: &[u8], seed: Option<BigInt>) -> u64 {
    let seed = seed.map_or(0, |seed| seed.get_u64().1);
    resume(CrcAlgorithm::Crc64Nvme, !seed, data)
}

fn resume(algorithm: CrcAlgorithm, state: u64, data: &[u8]) -> u64 {
    let mut digest = Digest::new_with_init_state(algorithm, state);
    digest.update(data);
    digest.finalize()
}

fn check_room(data: &[u8], block_bytes: u32, sums: &[u8]) -> Result<()> {
    if block_bytes == 0 {
        return Err(Error::from_reason("the block size must be positive"));
    }
    let needed = data.len().div_ceil(block_bytes as usize) * CRC32_BYTES;
    if sums.len() < needed {
        return Err(Error::from_reason(format!("the checksums take {needed} bytes, not {}", sums.len())));
    }
    Ok(())
}
