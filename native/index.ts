// The typed view of the Rust addon, which `node scripts/build-native.js` builds from src/.

import { existsSync } from 'node:fs';
import { createRequire } from 'node:module';
import { fileURLToPath } from 'node:url';

interface Addon {
  crc32c: (data: Uint8Array, seed?: number) => number;
  crc32cBlocks: (data: Uint8Array, blockBytes: number, sums: Uint8Array) => void;
  findBadBlock: (data: Uint8Array, blockBytes: number, sums: Uint8Array) => number;
  crc64nvme: (data: Uint8Array, seed?: bigint) => bigint;
  tryLock: (fd: number) => boolean;
}

function load(): Addon {
  const file = `sfs.${process.platform}-${process.arch}.node`;
  // This module runs from native/ as source, and from dist/native/ once compiled.
  const places = ['./', '../../native/'].map((folder) => fileURLToPath(new URL(folder + file, import.meta.url)));
  const path = places.find((place) => existsSync(place));
  if (path === undefined) throw new Error(`native/${file} is missing: build it with "node scripts/build-native.js"`);
  return createRequire(import.meta.url)(path) as Addon;
}

const addon = load();

/** CRC-32C (Castagnoli). `seed` is the checksum of the bytes that came before. */
export const crc32c = addon.crc32c;

/** Puts the CRC-32C of each block of `data` in `sums`, as 4 little-endian bytes. The last block may be short. */
export const crc32cBlocks = addon.crc32cBlocks;

/** The index of the first block that does not match `sums`, as {@link crc32cBlocks} wrote them, or -1. */
export const findBadBlock = addon.findBadBlock;

/** CRC-64/NVME. `seed` is the checksum of the bytes that came before. */
export const crc64nvme = addon.crc64nvme;

/** Takes an exclusive flock(2), which lasts until `fd` is closed. False when another open file holds it. */
export const tryLock = addon.tryLock;
