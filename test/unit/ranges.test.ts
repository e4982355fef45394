// The structures that hold byte ranges, each against an array with an element a byte.

import assert from 'node:assert/strict';
import fc from 'fast-check';
import { ExtentMap } from '../../core/extent-map.js';
import { withLock } from '../../core/file-locks.js';
import { Lock } from '../../proto/generated/filer.js';
import { Extent } from '../../proto/generated/namespace.js';
import { numberKey } from '../../server/filer/storage/tables.js';

const SEEDED = { seed: 1, numRuns: 300 };

describe('an extent map', () => {
  const extent = fc.record({ offset: fc.nat(60), length: fc.nat(20), key: fc.nat(3), blobOffset: fc.nat(60) });

  function paint(bytes: string[], { offset, length, key, blobOffset }) {
    for (let at = 0; at < length; at++) bytes[offset + at] = key ? `${key}:${blobOffset + at}` : '';
    return bytes;
  }
  const painted = (extents) => extents.reduce(paint, Array(80).fill(''));

  it('holds the last extent laid over each byte, tells its observer, and leaves its clones alone', () => {
    const property = fc.property(fc.array(extent, { size: 'medium' }), fc.nat(80), fc.nat(80), (edits, from, to) => {
      const map = new ExtentMap();
      const empty = map.clone();
      const seen = new Set<Extent>();
      const observer = { added: (one) => void seen.add(one), removed: (one) => assert.ok(seen.delete(one)) };
      for (const edit of edits) map.put(Extent.create(edit), observer);
      const expected = painted(edits);
      assert.deepEqual(
        painted(map.slice(from, to)),
        expected.map((byte, at) => (at >= from && at < to ? byte : '')),
      );
      assert.equal(map.bytes, expected.filter(Boolean).length);
      assert.deepEqual(new Set(map.all()), seen);
      assert.equal(empty.count, 0);
    });
    fc.assert(property, SEEDED);
  });
});

describe("a file's locks", () => {
  it("hold each owner's last request for each byte, in as few ranges as can be", () => {
    const request = fc.record({
      owner: fc.constantFrom('a', 'b'),
      type: fc.nat(2),
      start: fc.nat(20),
      span: fc.nat(9),
    });
    const property = fc.property(fc.array(request), (requests) => {
      const locks = requests.map((one) => Lock.create({ ...one, end: one.start + one.span }));
      const held = locks.reduce((all: Lock[], lock) => withLock(all, lock), []);
      for (const owner of ['a', 'b']) {
        const own = (all: Lock[]) => all.filter((lock) => lock.owner === owner);
        const paint = (all: Lock[]) =>
          own(all).reduce((bytes, l) => bytes.fill(l.type, l.start, l.end + 1), Array(30).fill(0));
        assert.deepEqual(paint(held), paint(locks));
        assert.equal(own(held).length, paint(locks).join('').match(/1+|2+/g)?.length ?? 0);
      }
    });
    fc.assert(property, SEEDED);
  });
});

describe('a number in a key', () => {
  it('sorts as the number does', () => {
    fc.assert(
      fc.property(fc.maxSafeNat(), fc.maxSafeNat(), (a, b) => numberKey(a) < numberKey(b) === a < b),
      SEEDED,
    );
  });
});
