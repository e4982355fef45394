// The tags of an object, or with no key of the bucket.

import { readDocument } from '../body/payload.js';
import type { Answer, Call } from '../call.js';
import { S3Error } from '../errors.js';
import { MAX_TAGS, tagsOf, tagXattrsOfDocument } from '../metadata.js';
import { xmlDocument } from '../xml.js';

export async function getTagging(call: Call): Promise<Answer> {
  const isBucket = call.request.key === '';
  const tags = tagsOf(await call.filer(isBucket ? 'getBucket' : 'getObject', {}));
  if (isBucket && tags.length === 0) throw new S3Error('NoSuchTagSet', 'The bucket has no tags.');
  return { xml: xmlDocument('Tagging', { TagSet: { Tag: tags.map(([Key, Value]) => ({ Key, Value })) } }) };
}

export async function putTagging(call: Call): Promise<Answer> {
  const isBucket = call.request.key === '';
  const xattrs = tagXattrsOfDocument(await readDocument(call, 'Tagging'), MAX_TAGS[isBucket ? 'bucket' : 'object']);
  if (!isBucket) await call.require([{ ...call.access('s3:PutObjectTagging'), tags: tagsOf({ xattrs }) }]);
  await call.filer('setTags', { xattrs });
  return { status: isBucket ? 204 : 200 };
}

export async function deleteTagging(call: Call): Promise<Answer> {
  await call.filer('setTags', { xattrs: [] });
  return { status: 204 };
}
