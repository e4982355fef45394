// CopyObject and UploadPartCopy. A copy shares its source's blobs, unless it must be replicated differently or
// either of them is encrypted: each object has a key of its own.

import type { ByteRange } from '../../../client/files/stream-reader.js';
import type { Name } from '../../../core/names.js';
import { hasInlineBody, infoOf, objectSizeOf, SOURCE_CHANGED } from '../../../core/objects.js';
import { idOf } from '../../../core/versions.js';
import { ObjectInfo, type Inode, type Xattr } from '../../../proto/generated/namespace.js';
import type { Data } from '../../../proto/generated/objects.js';
import { cut, parseQuery, percentDecode } from '../../common/http/url.js';
import { algorithmNamed, checksumField, checksumType } from '../body/checksums.js';
import { Payload } from '../body/payload.js';
import type { Answer, Call } from '../call.js';
import { isRefusal, preconditionFailed, S3Error } from '../errors.js';
import { metadataOf, metadataXattrs, tagsOf, tagXattr, tagXattrsOfHeaders } from '../metadata.js';
import type { Headers } from '../request.js';
import { xmlDocument } from '../xml.js';
import { aclXattrs } from './acl.js';
import { isoTime } from './buckets.js';
import { askedEncryption, customerDataKey, keyOfUpload } from './encryption.js';
import { findUpload, partNumberOf, putPart } from './multipart.js';
import { lockOfHeaders } from './object-lock.js';
import { isModified, readObject } from './read.js';
import { conditionsOf, storeObject, uploaded, versionHeaders, type Written } from './write.js';

const MAX_ATTEMPTS = 8;

function sourceOf(headers: Headers): { bucket: string; key: Name; versionId?: string } {
  const [path, query] = cut(headers.get('x-amz-copy-source') ?? '', '?');
  const [bucket, key] = cut(percentDecode(path).replace(/^\//, ''), '/');
  if (!bucket || !key) throw new S3Error('InvalidArgument', 'x-amz-copy-source must read BUCKET/KEY.');
  return { bucket, key, versionId: new Map(parseQuery(query)).get('versionId') };
}

/** Starts again if the source changes before the copy is made. */
async function withSource(call: Call, copy: (source: Inode) => Promise<Answer>): Promise<Answer> {
  const { headers } = call.request;
  const name = sourceOf(headers);
  await call.require([{ action: 's3:GetObject', ...name }]);
  for (let attempt = 1; attempt <= MAX_ATTEMPTS; attempt++) {
    const source = await call.filer('getObject', {}, name).catch((error: unknown) => {
      throw isRefusal(error, 'MethodNotAllowed')
        ? new S3Error('InvalidRequest', "The copy's source is a delete marker.")
        : error;
    });
    if (!isModified(source, headers, 'x-amz-copy-source-')) throw preconditionFailed();
    try {
      const { headers: answered, xml } = await copy(source);
      return {
        headers: { ...answered, ...(source.version && { 'x-amz-copy-source-version-id': idOf(source.version) }) },
        xml,
      };
    } catch (error) {
      if (!isRefusal(error, SOURCE_CHANGED)) throw error;
    }
  }
  throw new S3Error('SlowDown', "The copy's source keeps changing.");
}

function shared({ ino, dataVersion }: Inode, { offset, end }: ByteRange): Data {
  return { from: { $case: 'shared', value: { ino, dataVersion, offset, length: end - offset } } };
}

function payloadOfSource(call: Call, source: Inode, range: ByteRange, algorithm?: string): Payload {
  const dataKey = customerDataKey(call.request.headers, source.wrappedKey, 'source');
  return new Payload(readObject(call, source, range, dataKey), { size: range.end - range.offset }, algorithm);
}

function isShareable(source: Inode, replication: string): boolean {
  return !hasInlineBody(source) && !source.wrappedKey && replication === source.replication;
}

/** Reads the bytes only for their digests. */
async function measured(payload: Payload): Promise<Payload> {
  for await (const piece of payload) void piece;
  return payload;
}

function isReplaced(headers: Headers, name: string): boolean {
  const directive = headers.get(name) ?? 'COPY';
  if (!['COPY', 'REPLACE'].includes(directive)) throw new S3Error('InvalidArgument', `${name} is COPY or REPLACE.`);
  return directive === 'REPLACE';
}

function xattrsOfCopy(headers: Headers, source: Inode): Xattr[] {
  return [
    ...(isReplaced(headers, 'x-amz-metadata-directive') ? metadataXattrs(headers) : metadataOf(source)),
    ...(isReplaced(headers, 'x-amz-tagging-directive') ? tagXattrsOfHeaders(headers) : tagsOf(source).map(tagXattr)),
  ];
}

export async function copyObject(call: Call): Promise<Answer> {
  const { bucket, key, headers } = call.request;
  const from = sourceOf(headers);
  const algorithm = headers.get('x-amz-checksum-algorithm')?.toUpperCase();
  if (algorithm) algorithmNamed(algorithm);
  const changesSomething =
    isReplaced(headers, 'x-amz-metadata-directive') || algorithm || from.versionId || askedEncryption(headers);
  if (from.bucket === bucket && from.key === key && !changesSomething) {
    throw new S3Error('InvalidRequest', 'A copy of an object to itself must replace its metadata.');
  }
  const acl = await aclXattrs(call);
  return withSource(call, async (source) => {
    const [conditions, xattrs] = [conditionsOf(headers), [...xattrsOfCopy(headers, source), ...acl]];
    const range = { offset: 0, end: objectSizeOf(source) };
    const { replication } = await call.filer('checkPut', conditions);
    let info = { ...(infoOf(source) ?? ObjectInfo.create()), uploadId: '' };
    const isEncrypted = askedEncryption(headers) ?? call.bucket?.settings?.encrypts;
    if (isEncrypted || key.endsWith('/') || !isShareable(source, replication)) {
      const payload = payloadOfSource(call, source, range, algorithm ?? info.checksum?.algorithm);
      return copyResult(call, 'CopyObjectResult', await storeObject(call, payload, xattrs), ObjectInfo.create(payload));
    }
    if (algorithm && algorithm !== info.checksum?.algorithm) {
      info = ObjectInfo.create(await measured(payloadOfSource(call, source, range, algorithm)));
    }
    const lock = await lockOfHeaders(call);
    const stored = await call.filer('putObject', {
      data: shared(source, range),
      info,
      xattrs,
      conditions,
      unchecked: false,
      lock,
    });
    return copyResult(call, 'CopyObjectResult', stored, info);
  });
}

function copyResult(call: Call, root: string, stored: Written, info: ObjectInfo): Answer {
  const xml = xmlDocument(root, {
    ETag: `"${stored.etag}"`,
    LastModified: isoTime(stored.modifiedMs),
    ...checksumField(info.checksum, info.partSizes.length),
    ChecksumType: info.checksum && checksumType(info.checksum),
  });
  return { headers: versionHeaders(call, stored), xml };
}

function rangeOfSource(headers: Headers, size: number): ByteRange {
  const text = headers.get('x-amz-copy-source-range');
  if (text === undefined) return { offset: 0, end: size };
  const [offset = NaN, last = NaN] = /^bytes=(\d+)-(\d+)$/.exec(text)?.slice(1).map(Number) ?? [];
  if (!(offset <= last)) throw new S3Error('InvalidArgument', 'x-amz-copy-source-range must read bytes=FIRST-LAST.');
  if (last >= size) throw new S3Error('InvalidRange', `The range does not lie within the source's ${size} bytes.`);
  return { offset, end: last + 1 };
}

/** The source is read, since a part's ETag is the MD5 of its bytes. */
export async function uploadPartCopy(call: Call): Promise<Answer> {
  const { headers, query } = call.request;
  partNumberOf(query);
  const { checksum, replication, wrappedKey } = await findUpload(call);
  const key = await keyOfUpload(call, wrappedKey);
  return withSource(call, async (source) => {
    const range = rangeOfSource(headers, objectSizeOf(source));
    const payload = payloadOfSource(call, source, range, checksum?.algorithm);
    const stored =
      key || !isShareable(source, replication)
        ? await call.services.client.writer.store(payload, { replication, key }, (content) =>
            putPart(call, payload, uploaded(content), key),
          )
        : await putPart(call, await measured(payload), shared(source, range));
    return copyResult(call, 'CopyPartResult', { ...stored, wrappedKey }, ObjectInfo.create(payload));
  });
}
