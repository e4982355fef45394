import assert from 'node:assert/strict';
import { hash } from 'node:crypto';
import { Readable } from 'node:stream';
import type { CreateMultipartUploadRequest } from '@aws-sdk/client-s3';
import { Upload } from '@aws-sdk/lib-storage';
import fc from 'fast-check';
import { MiB } from '../../core/units.js';
import { combineCrcs, digestOf } from '../../server/s3/body/checksums.js';
import { refused, useS3 } from '../support/s3.js';
import { bytesFor } from '../support/storage.js';

const FIRST = bytesFor(1, 5 * MiB + 3);
const LAST = bytesFor(2, 1000);

describe('S3 multipart uploads', () => {
  const cluster = useS3();
  const blobCount = async () => (await cluster.gateway.client.blobs.list(0, Infinity)).length;

  async function begin(bodies: Buffer[], more: Partial<CreateMultipartUploadRequest> = {}) {
    const object = { Bucket: more.Bucket ?? (await cluster.bucket()), Key: more.Key ?? 'k' };
    const upload = { ...object, UploadId: (await cluster.s3.createMultipartUpload({ ...object, ...more })).UploadId };
    const Parts = [];
    for (const [index, Body] of bodies.entries()) {
      const { ChecksumAlgorithm } = more;
      const { ETag } = await cluster.s3.uploadPart({ ...upload, PartNumber: index + 1, Body, ChecksumAlgorithm });
      Parts.push({ ETag, PartNumber: index + 1 });
    }
    const complete = (parts: object[] = Parts) =>
      cluster.s3.completeMultipartUpload({ ...upload, MultipartUpload: { Parts: parts } });
    return { ...object, object, upload, Parts, complete };
  }

  it("takes a stream of unknown length from the SDK's uploader", async () => {
    const [Bucket, data] = [await cluster.bucket(), bytesFor(3, 11 * MiB)];
    await new Upload({ client: cluster.s3, params: { Bucket, Key: 'k', Body: Readable.from([data]) } }).done();
    assert.ok((await cluster.bytes(Bucket, 'k')).equals(data));
  });

  it('shows nothing until it completes, which moves no data', async () => {
    const { Bucket, object, upload, complete } = await begin([FIRST, LAST], { Metadata: { a: 'b' } });
    assert.deepEqual(await cluster.keys(Bucket), []);
    const { Parts, IsTruncated } = await cluster.s3.listParts({ ...upload, MaxParts: 1 });
    assert.deepEqual([Parts?.map(({ Size }) => Size), IsTruncated], [[FIRST.length], true]);
    const before = await blobCount();
    const { ETag } = await complete();
    assert.equal(await blobCount(), before);
    assert.equal(ETag, `"${hash('md5', Buffer.from(hash('md5', FIRST) + hash('md5', LAST), 'hex'))}-2"`);
    assert.ok((await cluster.bytes(Bucket, 'k')).equals(Buffer.concat([FIRST, LAST])));
    assert.deepEqual(await cluster.bytes(Bucket, 'k', { PartNumber: 2 }), LAST);
    const { PartsCount, Metadata } = await cluster.s3.headObject({ ...object, PartNumber: 1 });
    assert.deepEqual([PartsCount, Metadata], [2, { a: 'b' }]);
  });

  it('answers a retried completion as it did the first, and leaves the file alone', async () => {
    const { Bucket, complete } = await begin([LAST]);
    const { ETag } = await complete();
    const { ino } = await cluster.gateway.client.stat(`/${Bucket}/k`);
    assert.equal((await complete()).ETag, ETag);
    assert.equal((await cluster.gateway.client.stat(`/${Bucket}/k`)).ino, ino);
  });

  it('refuses parts and completion after an abort', async () => {
    const { Bucket, upload, complete } = await begin([LAST]);
    await cluster.s3.abortMultipartUpload(upload);
    await refused(cluster.s3.uploadPart({ ...upload, PartNumber: 2, Body: LAST }), 'NoSuchUpload');
    await refused(complete(), 'NoSuchUpload');
    assert.equal((await cluster.s3.listMultipartUploads({ Bucket })).Uploads, undefined);
  });

  it('refuses a wrong list of parts, and can still complete', async () => {
    const { Bucket, Parts, complete } = await begin([LAST, LAST.subarray(1)]);
    await refused(complete(), 'EntityTooSmall');
    await refused(complete(Parts.toReversed()), 'InvalidPartOrder');
    await refused(complete([{ ...Parts[0], PartNumber: 2 }]), 'InvalidPart');
    await refused(complete([]), 'MalformedXML');
    await complete(Parts.slice(1));
    assert.deepEqual(await cluster.bytes(Bucket, 'k'), LAST.subarray(1));
  });

  it('copies a range of an object as a part', async () => {
    const { Bucket, upload, complete } = await begin([]);
    await cluster.s3.putObject({ Bucket, Key: 'source', Body: LAST });
    const copy = { ...upload, PartNumber: 1, CopySource: `${Bucket}/source` };
    await refused(cluster.s3.uploadPartCopy({ ...copy, CopySourceRange: 'bytes=0-1000' }), 'InvalidRange');
    const { CopyPartResult } = await cluster.s3.uploadPartCopy({ ...copy, CopySourceRange: 'bytes=10-19' });
    await cluster.s3.deleteObject({ Bucket, Key: 'source' });
    await complete([{ PartNumber: 1, ETag: CopyPartResult?.ETag }]);
    assert.deepEqual(await cluster.bytes(Bucket, 'k'), LAST.subarray(10, 20));
  });

  it('lists uploads by key and then by age, a page at a time', async () => {
    const Bucket = await cluster.bucket();
    const begun = [];
    for (const Key of ['b', 'a/1', 'b']) begun.push((await begin([], { Bucket, Key })).upload.UploadId);
    const listed = [];
    for (let cursor: object | undefined = {}; cursor;) {
      const page = await cluster.s3.listMultipartUploads({ Bucket, MaxUploads: 1, ...(cursor as object) });
      listed.push(page.Uploads?.[0]?.UploadId);
      cursor = page.IsTruncated
        ? { KeyMarker: page.NextKeyMarker, UploadIdMarker: page.NextUploadIdMarker }
        : undefined;
    }
    assert.deepEqual(listed, [begun[1], begun[0], begun[2]]);
    const { CommonPrefixes } = await cluster.s3.listMultipartUploads({ Bucket, Delimiter: '/' });
    assert.deepEqual(CommonPrefixes, [{ Prefix: 'a/' }]);
  });

  it('works out composite and whole-object checksums from those of the parts', async () => {
    const composite = await (await begin([FIRST, LAST], { ChecksumAlgorithm: 'SHA256' })).complete();
    const digests = Buffer.from(hash('sha256', FIRST) + hash('sha256', LAST), 'hex');
    assert.equal(composite.ChecksumSHA256, `${hash('sha256', digests, 'base64')}-2`);
    const whole = await (await begin([FIRST, LAST], { ChecksumAlgorithm: 'CRC64NVME' })).complete();
    assert.equal(whole.ChecksumCRC64NVME, digestOf('CRC64NVME', Buffer.concat([FIRST, LAST])).toString('base64'));
  });

  it('combines CRCs as if the parts were laid end to end', () => {
    const parts = fc.array(fc.uint8Array({ maxLength: 300 }).map((bytes) => Buffer.from(bytes)));
    fc.assert(
      fc.property(fc.constantFrom('CRC32', 'CRC32C', 'CRC64NVME'), parts, (algorithm, bodies) => {
        const summed = bodies.map((body) => ({ size: body.length, digest: digestOf(algorithm, body) }));
        assert.deepEqual(combineCrcs(algorithm, summed), digestOf(algorithm, Buffer.concat(bodies)));
      }),
      { seed: 1 },
    );
  });
});
