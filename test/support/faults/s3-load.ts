// `s3-load.ts ENDPOINT SEED`: an S3 client that never retries, and ends at the first error or wrong byte. It prints
// `step SECONDS` after each round, and at a line on its input `kept`, then the MD5 and key of each object that it left.

import assert from 'node:assert/strict';
import { createHash, randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { S3 } from '@aws-sdk/client-s3';
import { Random } from '../sim/random.js';

const Bucket = 'load';
const random = new Random(Number(process.argv[3]));
const s3 = new S3({
  endpoint: process.argv[2],
  region: 'us-east-1',
  forcePathStyle: true,
  maxAttempts: 1,
  credentials: { accessKeyId: process.env.SFS_S3_ACCESS_KEY!, secretAccessKey: process.env.SFS_S3_SECRET_KEY! },
});
const kept = new Map<string, string>();
const md5 = (bytes: Uint8Array) => createHash('md5').update(bytes).digest('hex');

async function check(Key: string) {
  const { Body } = await s3.getObject({ Bucket, Key });
  assert.equal(md5(await Body!.transformToByteArray()), kept.get(Key), `the bytes of ${Key}`);
}

async function putInParts(Key: string, Body: Buffer) {
  const { UploadId } = await s3.createMultipartUpload({ Bucket, Key });
  const { ETag } = await s3.uploadPart({ Bucket, Key, UploadId, PartNumber: 1, Body });
  await s3.completeMultipartUpload({ Bucket, Key, UploadId, MultipartUpload: { Parts: [{ ETag, PartNumber: 1 }] } });
}

async function step(count: number) {
  const old = random.pick([...kept.keys()]);
  if (old) await check(old);
  const Key = old && random.chance(0.2) ? old : `d${count % 7}/o${count}`;
  const Body = randomBytes(random.skewed(1_000_000));
  // A conditional write that the gateway applied twice would fail.
  if (random.chance(0.2)) await putInParts(Key, Body);
  else await s3.putObject({ Bucket, Key, Body, IfNoneMatch: Key === old ? undefined : '*' });
  kept.set(Key, md5(Body));
  await check(Key);
  if (old && random.chance(0.4)) await s3.deleteObject({ Bucket, Key: old }).then(() => kept.delete(old));
}

let isEnding = false;
process.stdin.once('data', () => (isEnding = true));
await s3.createBucket({ Bucket });
for (let count = 0; !isEnding; count++, await sleep(250)) {
  const startMs = performance.now();
  await step(count);
  console.log('step', (performance.now() - startMs) / 1000);
}
console.log(['kept', ...[...kept].map(([key, sum]) => `${sum}  ${Bucket}/${key}`)].join('\n'));
process.stdin.destroy();
s3.destroy();
