// PUT. The bytes go to the volume servers first, and one transaction then gives them their name.

import { KiB } from '../../../core/units.js';
import { ObjectInfo, type Xattr } from '../../../proto/generated/namespace.js';
import type { Conditions, Data, Stored } from '../../../proto/generated/objects.js';
import type { Content } from '../../../proto/generated/paths.js';
import { checksumHeader } from '../body/checksums.js';
import { payloadOf, type Payload } from '../body/payload.js';
import type { Answer, Call } from '../call.js';
import { S3Error } from '../errors.js';
import { xattrsOfHeaders } from '../metadata.js';
import type { Headers } from '../request.js';
import { aclXattrs } from './acl.js';

/** A key that ends in a slash is a directory, whose inode holds its body. */
const MAX_FOLDER_BYTES = 4 * KiB;
const BLANK_INFO = ObjectInfo.create();

export function conditionsOf(headers: Headers): Conditions {
  return { ifMatch: headers.get('if-match'), ifNoneMatch: headers.get('if-none-match') };
}

export function uploaded(value: Content): Data {
  return { from: { $case: 'uploaded', value } };
}

export function requireLength(headers: Headers): void {
  if (!headers.has('content-length') && !headers.has('transfer-encoding')) {
    throw new S3Error('MissingContentLength', 'An upload needs a Content-Length, or a chunked Transfer-Encoding.');
  }
}

async function folderBody(payload: Payload): Promise<Buffer> {
  let body = Buffer.alloc(0);
  for await (const chunk of payload) {
    body = Buffer.concat([body, chunk]);
    if (body.length > MAX_FOLDER_BYTES) {
      throw new S3Error(
        'EntityTooLarge',
        `A key that ends in a slash is a directory: it holds ${MAX_FOLDER_BYTES} bytes.`,
      );
    }
  }
  return body;
}

/** Makes `payload` the object at the request's key. */
export async function storeObject(call: Call, payload: Payload, xattrs: Xattr[]): Promise<Stored> {
  const conditions = conditionsOf(call.request.headers);
  const commit = (data: Data | undefined, body = BLANK_INFO.body): Promise<Stored> => {
    const info = { ...BLANK_INFO, etag: payload.etag, checksum: payload.checksum, body };
    return call.filer('putObject', { data, info, xattrs, conditions });
  };
  const { replication } = await call.filer('checkPut', conditions);
  if (call.request.key.endsWith('/')) return commit(undefined, await folderBody(payload));
  const options = { replication, expectedBytes: payload.promises.size };
  return call.services.client.writer.store(payload, options, (content) => commit(uploaded(content)));
}

export function storedHeaders({ etag, checksum }: Payload): Record<string, string> {
  return { etag: `"${etag}"`, ...checksumHeader(checksum), ...(checksum && { 'x-amz-checksum-type': 'FULL_OBJECT' }) };
}

export async function putObject(call: Call): Promise<Answer> {
  const { headers } = call.request;
  requireLength(headers);
  const payload = payloadOf(call);
  await storeObject(call, payload, [...xattrsOfHeaders(headers), ...(await aclXattrs(call))]);
  return { headers: storedHeaders(payload) };
}
