import assert from 'node:assert/strict';
import fc from 'fast-check';
import { collectIdRanges } from '../../cli/mount/flags.js';
import { translate, type IdRange } from '../../mount/vfs/id-map.js';

describe('id maps', () => {
  it('translate an id back to itself, or not at all, whatever ranges the flag accepts', () => {
    const range = fc.tuple(fc.nat(30), fc.nat(30), fc.integer({ min: 1, max: 6 })).map((parts) => parts.join(':'));
    const property = fc.property(fc.array(range, { maxLength: 5 }), (texts) => {
      let ranges: IdRange[] = [];
      for (const text of texts) {
        try {
          ranges = collectIdRanges(text, ranges);
        } catch (error) {
          assert.match((error as Error).message, /overlaps/);
        }
      }
      for (let id = 0; id < 40; id++) {
        const [stored, local] = [translate(ranges, id, 'local'), translate(ranges, id, 'stored')];
        if (stored !== undefined) assert.equal(translate(ranges, stored, 'stored'), id);
        if (local !== undefined) assert.equal(translate(ranges, local, 'local'), id);
      }
      for (const { local, stored } of ranges) assert.equal(translate(ranges, local, 'local'), stored);
    });
    fc.assert(property, { seed: 1 });
  });

  it('are refused when malformed', () => {
    for (const text of ['', '1000', 'ann:bob', '1:2:0', '-1:2', '1:4294967295', '1:2:3:4', '1:2,']) {
      assert.throws(() => collectIdRanges(text), /Give LOCAL:STORED/, text);
    }
  });
});
