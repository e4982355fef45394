import assert from 'node:assert/strict';
import fc from 'fast-check';
import { crc32c, galoisKernels, multiplyShards } from '../../native/index.js';
import { ReedSolomon, TooFewShardsError } from '../../native/reed-solomon.js';
import { bytesFor } from '../support/storage.js';

/** Long multiplication, and inverses by search: it shares no table or formula with the code under test. */
function times(a: number, b: number) {
  let product = 0;
  for (let bit = 0; bit < 8; bit++) if ((b >> bit) & 1) product ^= a << bit;
  for (let bit = 14; bit >= 8; bit--) if ((product >> bit) & 1) product ^= 0x11d << (bit - 8);
  return product;
}

function referenceParity(data: Buffer[], row: number) {
  const factors = data.map((_, column) => [...Array(256).keys()].find((x) => times(x, row ^ column) === 1)!);
  return data[0]!.map((_, at) => data.reduce((sum, shard, column) => sum ^ times(factors[column]!, shard[at]!), 0));
}

async function encoded(code: ReedSolomon, size: number, seed = 1) {
  const count = code.dataShards + code.parityShards;
  const shards = Array.from({ length: count }, (_, shard) => bytesFor(seed + shard, size + shard).subarray(shard));
  await code.encode(shards);
  return shards;
}

function choices(count: number, from: number): number[][] {
  if (count === 0) return [[]];
  return [...Array(from).keys()].flatMap((last) => choices(count - 1, last).map((rest) => [...rest, last]));
}

async function restore(code: ReedSolomon, shards: Buffer[], lost: number[]) {
  const wanted = new Map(lost.map((shard) => [shard, Buffer.alloc(shards[0]!.length, 0xee)]));
  await code.reconstruct(new Map([...shards.entries()].filter(([shard]) => !wanted.has(shard))), wanted);
  for (const [shard, piece] of wanted) assert.deepEqual(piece, shards[shard], `shard ${shard} of ${lost.join()}`);
}

describe('Reed-Solomon', () => {
  const shapes = fc.tuple(fc.integer({ min: 1, max: 20 }), fc.integer({ min: 1, max: 9 }), fc.nat(700), fc.nat());

  for (const kernel of galoisKernels()) {
    it(`encodes with the ${kernel} kernel as the portable one and a reference do, and restores`, () =>
      fc.assert(
        fc.asyncProperty(shapes, async ([data, parity, size, seed]) => {
          const code = new ReedSolomon(data, parity, kernel);
          const shards = await encoded(code, size, seed);
          assert.deepEqual(shards, await encoded(new ReedSolomon(data, parity, 'portable'), size, seed));
          for (let row = data; row < shards.length; row++) {
            assert.deepEqual(shards[row], referenceParity(shards.slice(0, data), row));
          }
          const lost = Array.from({ length: parity }, (_, index) => (seed + index) % shards.length);
          await restore(code, shards, lost);
        }),
        { seed: 1, numRuns: 40 },
      ));
  }

  it('restores 10+4 from every choice of 4 lost shards, and refuses every choice of 5', async () => {
    const code = new ReedSolomon(10, 4);
    const shards = await encoded(code, 256);
    assert.equal(choices(4, 14).length, 1001);
    for (const lost of choices(4, 14)) await restore(code, shards, lost);
    for (const lost of choices(5, 14)) {
      await assert.rejects(
        restore(code, shards, lost),
        new TooFewShardsError('a 10+4 code needs 10 shards, and has 9'),
      );
    }
  });

  it('refuses shapes and buffers that make no sense', () => {
    assert.throws(() => new ReedSolomon(254, 3), /at most 256 shards/);
    assert.throws(() => new ReedSolomon(4, 0), /at least 1\+1/);
    assert.throws(() => multiplyShards(Buffer.of(1), [Buffer.alloc(2)], [Buffer.alloc(1)]), /differ in length/);
    assert.throws(() => multiplyShards(Buffer.of(1, 2), [Buffer.alloc(1)], [Buffer.alloc(1)]), /a row for each/);
  });
});

describe('CRC-32C of long buffers', () => {
  it('equals the chain of its short pieces', () => {
    const bytes = bytesFor(1, 200_000);
    const property = fc.property(fc.nat(63), fc.nat(199_000), fc.nat(), (start, length, seed) => {
      const data = bytes.subarray(start, start + length);
      let chained = seed;
      for (let at = 0; at < length; at += 1000) chained = crc32c(data.subarray(at, at + 1000), chained);
      assert.equal(crc32c(data, seed), chained);
    });
    fc.assert(property, { seed: 1 });
  });
});
