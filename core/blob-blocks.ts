/** A blob is checksummed in blocks, by its writer, and the same sums are stored and then checked by its reader. */
import { crc32cBlocks, findBadBlock } from '../native/index.js';
import { KiB, MiB } from './units.js';

/** One page, so that a 4 KiB random read moves and checks nothing more than it asks for. */
export const BLOCK_BYTES = 4 * KiB;
export const SUM_BYTES = 4;
export const MAX_BLOB_BYTES = 64 * MiB;

/** Whole blocks of a blob, and a CRC-32C for each. Only a blob's last block may be short. */
export interface Blocks {
  readonly sums: Buffer;
  readonly data: Buffer;
}

export function sumBytesFor(dataBytes: number): number {
  return Math.ceil(dataBytes / BLOCK_BYTES) * SUM_BYTES;
}

/** At least what a blob takes in a volume, with its record's header. */
export function storedBytesBound(dataBytes: number): number {
  return dataBytes + sumBytesFor(dataBytes) + 64;
}

export function blockStart(offset: number): number {
  return offset - (offset % BLOCK_BYTES);
}

/** The size of the full blocks that a range touches. */
export function coveringBytes(offset: number, length: number): number {
  return Math.ceil((offset + length) / BLOCK_BYTES) * BLOCK_BYTES - blockStart(offset);
}

export function checksum(data: Buffer): Blocks {
  const sums = Buffer.allocUnsafe(sumBytesFor(data.length));
  crc32cBlocks(data, BLOCK_BYTES, sums);
  return { sums, data };
}

export function isIntact({ sums, data }: Blocks): boolean {
  return data.length === 0 || findBadBlock(data, BLOCK_BYTES, sums) < 0;
}

/** Checks blocks that lie in three buffers, where `before` and `after` are each shorter than a block. */
export function isIntactInPieces(sums: Buffer, before: Buffer, middle: Buffer, after: Buffer): boolean {
  if (before.length + after.length === 0) return isIntact({ sums, data: middle });
  if (middle.length < 2 * BLOCK_BYTES) return isIntact({ sums, data: Buffer.concat([before, middle, after]) });
  const start = BLOCK_BYTES - before.length;
  const end = start + blockStart(middle.length - start);
  const lastSums = sums.subarray(SUM_BYTES + sumBytesFor(end - start));
  return (
    isIntact({ sums, data: Buffer.concat([before, middle.subarray(0, start)]) }) &&
    isIntact({ sums: sums.subarray(SUM_BYTES), data: middle.subarray(start, end) }) &&
    isIntact({ sums: lastSums, data: Buffer.concat([middle.subarray(end), after]) })
  );
}
