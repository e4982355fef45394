import assert from 'node:assert/strict';
import { closeSync, mkdtempSync, openSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import fc from 'fast-check';
import { crc32c, crc32cBlocks, crc64nvme, findBadBlock, tryLock } from '../../native/index.js';

function bitwiseCrc(data: Uint8Array, reflectedPolynomial: bigint, bits: bigint) {
  const ones = (1n << bits) - 1n;
  let state = ones;
  for (const byte of data) {
    state ^= BigInt(byte);
    for (let bit = 0; bit < 8; bit++) state = (state >> 1n) ^ (state & 1n ? reflectedPolynomial : 0n);
  }
  return state ^ ones;
}

const bytes = fc.uint8Array({ maxLength: 3000, size: 'max' });
const seeded = { seed: 1, numRuns: 60 };

describe('native checksums', () => {
  it('give the published check values', () => {
    assert.equal(crc32c(Buffer.from('123456789')), 0xe3069283);
    assert.equal(crc32c(Buffer.alloc(32)), 0x8a9136aa);
    assert.equal(crc32c(Buffer.alloc(32, 0xff)), 0x62a8ab43);
    assert.equal(crc64nvme(Buffer.from('123456789')), 0xae8b14860a799888n);
  });

  it('leave the seed unchanged over no bytes', () => {
    assert.deepEqual([crc32c(Buffer.alloc(0)), crc32c(Buffer.alloc(0), 7)], [0, 7]);
    assert.deepEqual([crc64nvme(Buffer.alloc(0)), crc64nvme(Buffer.alloc(0), 7n)], [0n, 7n]);
  });

  it('match a bitwise reference, whole or chained at any cut', () => {
    const property = fc.property(bytes, fc.nat(), (data, at) => {
      const cut = at % (data.length + 1);
      const [head, tail] = [data.subarray(0, cut), data.subarray(cut)];
      assert.equal(BigInt(crc32c(data)), bitwiseCrc(data, 0x82f63b78n, 32n));
      assert.equal(crc32c(tail, crc32c(head)), crc32c(data));
      assert.equal(crc64nvme(data), bitwiseCrc(data, 0x9a6c9329ac4bc9b5n, 64n));
      assert.equal(crc64nvme(tail, crc64nvme(head)), crc64nvme(data));
    });
    fc.assert(property, seeded);
  });

  it('checksum each block, and find the one with a flipped bit', () => {
    const blockSizes = fc.oneof(fc.integer({ min: 1, max: 700 }), fc.constantFrom(8, 64, 256));
    const property = fc.property(bytes, blockSizes, fc.nat(), (data, blockBytes, at) => {
      fc.pre(data.length > 0);
      const sums = Buffer.alloc(Math.ceil(data.length / blockBytes) * 4);
      crc32cBlocks(data, blockBytes, sums);
      for (let block = 0; block < sums.length / 4; block++) {
        assert.equal(sums.readUInt32LE(block * 4), crc32c(data.subarray(block * blockBytes, (block + 1) * blockBytes)));
      }
      assert.equal(findBadBlock(data, blockBytes, sums), -1);
      data[at % data.length] ^= 1;
      assert.equal(findBadBlock(data, blockBytes, sums), Math.floor((at % data.length) / blockBytes));
    });
    fc.assert(property, seeded);
  });

  it('refuse a block size of zero and too few checksums', () => {
    assert.throws(() => crc32cBlocks(Buffer.alloc(9), 0, Buffer.alloc(64)), /block size/);
    assert.throws(() => findBadBlock(Buffer.alloc(9), 4, Buffer.alloc(8)), /take 12 bytes, not 8/);
  });
});

describe('tryLock', () => {
  it('admits one open file at a time', () => {
    const dir = mkdtempSync(join(tmpdir(), 'sfs-lock-'));
    const [first, second] = [openSync(join(dir, 'lock'), 'w'), openSync(join(dir, 'lock'), 'w')];
    rmSync(dir, { recursive: true });
    assert.deepEqual([tryLock(first), tryLock(second)], [true, false]);
    closeSync(first);
    assert.equal(tryLock(second), true);
    closeSync(second);
  });

  it('throws on a bad descriptor', () => {
    assert.throws(() => tryLock(-1), /Bad file descriptor/);
  });
});
