import assert from 'node:assert/strict';
import { createHmac } from 'node:crypto';
import fc from 'fast-check';
import { hmac } from '../../core/hmac.js';

describe('hmac', () => {
  it("agrees with OpenSSL's, for keys shorter and longer than a block", () => {
    const text = fc.string({ unit: 'grapheme', maxLength: 100, size: 'max' });
    const agrees = fc.property(text, text, (secret, message) => {
      assert.equal(hmac(secret, message, 'hex'), createHmac('sha256', secret).update(message).digest('hex'));
    });
    const edges = [0, 63, 64, 65].map((length): [string, string] => ['k'.repeat(length), 'message']);
    fc.assert(agrees, { seed: 1, numRuns: 300, examples: edges });
  });
});
