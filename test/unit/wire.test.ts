import assert from 'node:assert/strict';
import * as reference from '@bufbuild/protobuf/wire';
import fc from 'fast-check';
import { Inode } from '../../proto/generated/namespace.js';
import { BinaryReader, BinaryWriter } from '../../proto/wire.js';

const unsigned = fc.oneof(fc.nat(300), fc.integer({ min: 0, max: 2 ** 32 + 5 }), fc.maxSafeNat());
const values = {
  uint32: fc.integer({ min: 0, max: 2 ** 32 - 1 }),
  uint64: unsigned,
  int32: fc.integer(),
  int64: fc.maxSafeInteger(),
  bool: fc.boolean(),
  fixed32: fc.integer({ min: 0, max: 2 ** 32 - 1 }),
  fixed64: unsigned,
  sfixed64: fc.bigInt({ min: -(2n ** 63n), max: 2n ** 63n - 1n }),
  double: fc.double({ noNaN: true }),
  bytes: fc.nat(20_000).map((length) => Buffer.alloc(length, String(length))),
  string: fc.string({ unit: 'binary' }),
};
const fields = fc.array(fc.oneof(...Object.entries(values).map(([type, value]) => fc.tuple(fc.constant(type), value))));

function nested(writer, groups) {
  for (const group of groups) {
    writer.fork();
    for (const [type, value] of group) writer[type](value);
  }
  groups.forEach(() => writer.join());
  return Buffer.from(writer.finish());
}

describe('the protobuf wire format', () => {
  it('writes what another implementation does, and reads it back', () => {
    const property = fc.property(fc.array(fields, { maxLength: 4 }), (groups) => {
      const bytes = nested(new BinaryWriter(), groups);
      assert.deepEqual(bytes, nested(new reference.BinaryWriter(), groups));
      const reader = new BinaryReader(bytes);
      for (const group of groups) {
        assert.equal(reader.uint32() + reader.pos, bytes.length);
        for (const [type, value] of group) assert.deepEqual(reader[type](), value);
      }
    });
    fc.assert(property, { seed: 1, numRuns: 300 });
  });

  it('refuses numbers that it cannot keep exactly', () => {
    for (const value of [-1, 0.5, NaN, 2 ** 53]) assert.throws(() => new BinaryWriter().uint64(value), RangeError);
    assert.throws(() => new BinaryWriter().uint32(2 ** 32), RangeError);
    assert.throws(() => new BinaryReader(new reference.BinaryWriter().uint64(2n ** 53n).finish()).uint64(), RangeError);
  });

  it('skips unknown fields of every type, and refuses a message that is cut short', () => {
    const inode = Inode.create({ ino: 7, mtimeNs: -5n, name: Buffer.from('name') });
    const writer = new reference.BinaryWriter().tag(900, 0).int64(-1n).tag(901, 1).double(1);
    const bytes = writer.tag(902, 2).string('new').tag(903, 5).fixed32(1).raw(Inode.encode(inode).finish()).finish();
    assert.deepEqual(Inode.decode(bytes), inode);
    assert.throws(() => Inode.decode(bytes.subarray(0, -1)), /cut short/);
  });
});
