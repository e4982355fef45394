//! Hardware CRCs. A seed is the checksum of the bytes that came before, so calls chain across pieces.

use crc_fast::{CrcAlgorithm, Digest, crc32_iscsi};
use napi::bindgen_prelude::{BigInt, Error, Result};
use napi_derive::napi;

use crate::BytesMut;

const CRC32_BYTES: usize = 4;
const LANES: usize = 4;

#[napi(js_name = "crc32c")]
pub fn crc32c(data: &[u8], seed: Option<u32>) -> u32 {
    let (seed, rest) = (seed.unwrap_or(0), data);
    #[cfg(target_arch = "x86_64")]
    let (seed, rest) = crate::fused_crc::take_groups(seed, rest);
    match seed {
        0 => crc32_iscsi(rest),
        seed => resume(CrcAlgorithm::Crc32Iscsi, u64::from(!seed), rest) as u32,
    }
}

#[napi(js_name = "crc32cBlocks")]
pub fn crc32c_blocks(data: &[u8], block_bytes: u32, sums: BytesMut) -> Result<()> {
    check_room(data, block_bytes, sums)?;
    for (checksum, sum) in block_checksums(data, block_bytes as usize).zip(sums.chunks_exact_mut(CRC32_BYTES)) {
        sum.copy_from_slice(&checksum.to_le_bytes());
    }
    Ok(())
}

#[napi]
pub fn find_bad_block(data: &[u8], block_bytes: u32, sums: &[u8]) -> Result<i64> {
    check_room(data, block_bytes, sums)?;
    let mut pairs = block_checksums(data, block_bytes as usize).zip(sums.chunks_exact(CRC32_BYTES));
    Ok(pairs.position(|(checksum, sum)| sum != checksum.to_le_bytes()).map_or(-1, |index| index as i64))
}

#[napi(js_name = "crc64nvme")]
pub fn crc64nvme(data: &[u8], seed: Option<BigInt>) -> u64 {
    let seed = seed.map_or(0, |seed| seed.get_u64().1);
    resume(CrcAlgorithm::Crc64Nvme, !seed, data)
}

fn block_checksums(data: &[u8], block_bytes: usize) -> impl Iterator<Item = u32> {
    let groups = data.chunks_exact(LANES * block_bytes);
    let rest = groups.remainder().chunks(block_bytes).map(crc32_iscsi);
    groups.flat_map(group_checksums).chain(rest)
}

/// The checksums of `LANES` blocks of equal size.
fn group_checksums(group: &[u8]) -> [u32; LANES] {
    let block_bytes = group.len() / LANES;
    let blocks = std::array::from_fn(|lane| &group[lane * block_bytes..][..block_bytes]);
    // With AVX-512, crc-fast outruns the CRC instruction.
    #[cfg(target_arch = "x86_64")]
    if block_bytes.is_multiple_of(8) && is_x86_feature_detected!("sse4.2") && !is_x86_feature_detected!("avx512vl") {
        // SAFETY: the CPU has SSE 4.2.
        return unsafe { side_by_side(blocks) };
    }
    blocks.map(crc32_iscsi)
}

/// Separate blocks keep the CRC instruction's pipeline full, with no partial sums to combine at the end of each.
#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "sse4.2")]
fn side_by_side(blocks: [&[u8]; LANES]) -> [u32; LANES] {
    let [a, b, c, d] = blocks.map(|block| block.as_chunks::<8>().0);
    let mut states = [u64::from(u32::MAX); LANES];
    for (((a, b), c), d) in a.iter().zip(b).zip(c).zip(d) {
        for (state, word) in states.iter_mut().zip([a, b, c, d]) {
            *state = std::arch::x86_64::_mm_crc32_u64(*state, u64::from_le_bytes(*word));
        }
    }
    states.map(|state| !(state as u32))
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
