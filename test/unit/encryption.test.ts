import assert from 'node:assert/strict';
import fc from 'fast-check';
import { decryptRange, encryptBlob, newDataKey, parseKeys, storedRange, unwrap } from '../../core/encryption.js';
import { bytesFor } from '../support/storage.js';

const BLOCK = 64 << 10;
const KEY = bytesFor(1, 32);

function read(stored: Buffer, size: number, offset: number, length: number, { key = KEY, blob = 7 } = {}) {
  const range = storedRange(size, offset, length);
  assert.ok(range.offset + range.length <= stored.length);
  const into = Buffer.alloc(length);
  decryptRange(key, blob, stored.subarray(range.offset, range.offset + range.length), offset, into);
  return into;
}

describe('encryption', () => {
  it('reads any range of a blob back', () => {
    const nearEdge = fc.tuple(fc.nat(3), fc.integer({ min: -2, max: 2 })).map(([n, by]) => Math.max(0, n * BLOCK + by));
    const place = fc.oneof(nearEdge, fc.nat(3 * BLOCK));
    const property = fc.property(fc.uniqueArray(place, { minLength: 2, maxLength: 3 }), (places) => {
      const [offset, end, size = end] = places.sort((a, b) => a - b) as [number, number, number?];
      const plain = bytesFor(size, size);
      assert.ok(read(encryptBlob(KEY, 7, plain), size, offset, end - offset).equals(plain.subarray(offset, end)));
    });
    fc.assert(property, { seed: 1, numRuns: 200 });
  });

  it('gives EIO for a changed byte, a moved block, another blob and another key', () => {
    const size = 2 * BLOCK;
    const stored = encryptBlob(KEY, 7, Buffer.alloc(size));
    const [first, second] = [stored.subarray(0, stored.length / 2), stored.subarray(stored.length / 2)];
    assert.notDeepEqual(first.subarray(0, 64), second.subarray(0, 64));
    const flipped = Buffer.from(stored);
    flipped[BLOCK - 1]! ^= 1;
    assert.throws(() => read(flipped, size, 0, 1), { code: 'EIO' });
    assert.deepEqual(read(flipped, size, BLOCK, 4), Buffer.alloc(4));
    assert.throws(() => read(Buffer.concat([second, first]), size, 0, 1), { code: 'EIO' });
    assert.throws(() => read(stored, size, 0, 1, { blob: 8 }), { code: 'EIO' });
    assert.throws(() => read(stored, size, 0, 1, { key: bytesFor(2, 32) }), { code: 'EIO' });
  });

  it('unwraps a data key only with the key that wrapped it', () => {
    const wrapping = { label: Buffer.of(2), secret: KEY };
    const { plain, wrapped } = newDataKey(wrapping);
    assert.deepEqual(unwrap(wrapping, wrapped), plain);
    assert.equal(unwrap({ ...wrapping, secret: bytesFor(2, 32) }, wrapped), undefined);
    assert.equal(unwrap({ ...wrapping, label: Buffer.of(1) }, wrapped), undefined);
    assert.notDeepEqual(newDataKey(wrapping).plain, plain);
  });

  it('reads master keys in base64 and hex, and does not quote a bad one', () => {
    assert.deepEqual(parseKeys(`# new\r\n ${KEY.toString('base64')} \r\n\r\n${KEY.toString('hex')}`, 'F'), [KEY, KEY]);
    for (const text of ['', 'hunter2', `${KEY.toString('base64')}\nhunter2`, bytesFor(1, 16).toString('hex')]) {
      assert.throws(() => parseKeys(text, 'F'), { message: /^F must hold one encryption key a line(?!.*hunter)/ });
    }
  });
});
