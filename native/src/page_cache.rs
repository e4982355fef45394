//! Reads that are safe on the event loop, because they take only what the kernel already has in memory.

use napi_derive::napi;

use crate::BytesMut;

/// Any failure counts as nothing read: the caller's ordinary read of the rest then meets it, and reports it.
#[napi]
pub fn read_cached(fd: i32, into: BytesMut, position: i64) -> u32 {
    let vector = libc::iovec { iov_base: into.as_mut_ptr().cast(), iov_len: into.len() };
    // SAFETY: the vector covers exactly `into`, which is borrowed for the call.
    let count = unsafe { libc::preadv2(fd, &vector, 1, position, libc::RWF_NOWAIT) };
    u32::try_from(count).unwrap_or(0)
}
