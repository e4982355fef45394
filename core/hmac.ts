/** HMAC-SHA256 from two one-shot hashes. `createHmac` takes three times as long, which is much of a small upload. */
import { hash } from 'node:crypto';

const BLOCK_BYTES = 64;
const DIGEST_BYTES = 32;
const MAX_SECRETS = 8;

/** Each begins with the padded key, and has room for what is hashed after it. */
const padsBySecret = new Map<string, { inner: Buffer; outer: Buffer }>();

function padsOf(secret: string): { inner: Buffer; outer: Buffer } {
  const known = padsBySecret.get(secret);
  if (known) return known;
  const bytes = Buffer.from(secret);
  const key = bytes.length > BLOCK_BYTES ? hash('sha256', bytes, 'buffer') : bytes;
  const padded = (pad: number, roomBytes: number): Buffer =>
    Buffer.from(Array.from({ length: BLOCK_BYTES + roomBytes }, (_, at) => pad ^ (key[at] ?? 0)));
  const pads = { inner: padded(0x36, 0), outer: padded(0x5c, DIGEST_BYTES) };
  if (padsBySecret.size === MAX_SECRETS) padsBySecret.clear();
  padsBySecret.set(secret, pads);
  return pads;
}

export function hmac(secret: string, text: string, encoding: 'base64url' | 'hex'): string {
  const { inner, outer } = padsOf(secret);
  outer.write(hash('sha256', Buffer.concat([inner, Buffer.from(text)]), 'hex'), BLOCK_BYTES, 'hex');
  return hash('sha256', outer, encoding);
}
