import assert from 'node:assert/strict';
import fc from 'fast-check';
import { BlobIndex } from '../../server/volume/store/blob-index.js';
import { scaled } from '../support/scale.js';

describe('the blob index', () => {
  it('behaves as a map, whatever the order of the keys', () => {
    const key = fc.oneof(
      fc.nat(60),
      fc.nat(20).map((n) => n * 2 ** 32),
      fc.maxSafeNat(),
    );
    const steps = fc.array(fc.tuple(key, fc.nat(3)), { maxLength: 400, size: 'max' });
    const matchesModel = fc.property(steps, (all) => {
      const [index, model] = [new BlobIndex(), new Map()];
      all.forEach(([key, size], step) => {
        const place = { offset: step * 80_000_000, recordBytes: size * 48 };
        model.delete(key);
        if (size === 0) return index.delete(key);
        index.set(key, place);
        model.set(key, place);
      });
      for (const [key] of all) assert.deepEqual(index.get(key), model.get(key));
      const keys = [...model.keys()];
      assert.deepEqual([...index.keysByOffset()], keys);
      const between = keys.filter((key) => key >= 5 && key < 2 ** 33).sort((a, b) => a - b);
      assert.deepEqual([...index.keysBetween(5, 2 ** 33)], between);
      assert.equal(
        index.liveBytes,
        [...model.values()].reduce((sum, place) => sum + place.recordBytes, 0),
      );
    });
    fc.assert(matchesModel, { seed: 1, numRuns: 200 });
  });

  it('takes at most 24 bytes a blob at every size #soak', () => {
    const index = new BlobIndex();
    const count = scaled(1_000_000, 10_000_000);
    let worst = 0;
    for (let blob = 1; blob <= count; blob++) {
      index.set((blob % 7) * 2 ** 26 + blob, { offset: blob * 8, recordBytes: 48 });
      if (blob > 100) worst = Math.max(worst, index.memoryBytes / blob);
    }
    assert.equal(index.count, count);
    assert.ok(worst <= 24, `${worst} bytes a blob`);
  });
});
