/** A bucket's keys are stored and sent only encrypted under the cluster secret: a nonce, the tag, then AES-256-GCM. */
import { createCipheriv, createDecipheriv, createHmac, randomBytes } from 'node:crypto';
import { OperatorError } from '../../core/errors.js';

const CIPHER = 'aes-256-gcm';
const NONCE_BYTES = 12;
const TAG_END = NONCE_BYTES + 16;

export interface Credentials {
  readonly accessKeyId: string;
  readonly secretAccessKey: string;
  readonly sessionToken?: string;
}

function keyOf(secret: string): Buffer {
  return createHmac('sha256', secret).update('sfs tier credentials 1').digest();
}

export function encryptCredentials(credentials: Credentials, secret: string): Buffer {
  const nonce = randomBytes(NONCE_BYTES);
  const cipher = createCipheriv(CIPHER, keyOf(secret), nonce);
  const body = Buffer.concat([cipher.update(JSON.stringify(credentials)), cipher.final()]);
  return Buffer.concat([nonce, cipher.getAuthTag(), body]);
}

export function decryptCredentials(bytes: Buffer | undefined, secret: string): Credentials {
  if (!bytes?.length) {
    throw new OperatorError(
      'the cluster has no keys to this bucket: run sfs tier with AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY set',
    );
  }
  try {
    const decipher = createDecipheriv(CIPHER, keyOf(secret), bytes.subarray(0, NONCE_BYTES));
    decipher.setAuthTag(bytes.subarray(NONCE_BYTES, TAG_END));
    const text = Buffer.concat([decipher.update(bytes.subarray(TAG_END)), decipher.final()]).toString();
    return JSON.parse(text) as Credentials;
  } catch {
    throw new OperatorError("the bucket's keys were saved under another cluster secret: give them to sfs tier again");
  }
}
