import { bytesOf, nameOf } from '../../../core/names.js';
import type { Conditions } from '../../../proto/generated/objects.js';
import { readDocument } from '../body/payload.js';
import type { Answer, Call } from '../call.js';
import { preconditionFailed, S3Error } from '../errors.js';
import type { Access } from '../policy/actions.js';
import { integerIn } from '../request.js';
import { malformed, xmlDocument, type XmlElement } from '../xml.js';

const MAX_BATCH = 1000;

interface Wanted {
  readonly key: Buffer;
  readonly versionId?: string;
  readonly conditions: Conditions;
  /** Why it stays. */
  error?: { Code: string; Message: string };
}

function secondsOf(time: string | undefined): number | undefined {
  if (time === undefined) return undefined;
  if (!(Date.parse(time) >= 0)) throw new S3Error('InvalidArgument', "A condition's time is malformed.");
  return Math.floor(Date.parse(time) / 1000);
}

export async function deleteObject(call: Call): Promise<Answer> {
  const { key, headers } = call.request;
  const conditions = {
    ifMatch: headers.get('if-match'),
    size: integerIn(headers, 'x-amz-if-match-size'),
    modifiedSeconds: secondsOf(headers.get('x-amz-if-match-last-modified-time')),
  };
  const { refusals } = await call.filer('deleteObjects', { objects: [{ key: bytesOf(key), conditions }] });
  if (refusals[0]) throw preconditionFailed();
  return { status: 204 };
}

function wantedOf(object: XmlElement): Wanted {
  const text = (name: string): string | undefined => object.optional(name)?.text;
  const size = object.only('Key', 'VersionId', 'ETag', 'Size', 'LastModifiedTime').optional('Size')?.integer();
  const conditions = { ifMatch: text('ETag'), size, modifiedSeconds: secondsOf(text('LastModifiedTime')) };
  return { key: bytesOf(object.required('Key').text), versionId: text('VersionId'), conditions };
}

/** Each key is allowed or denied by itself. Those that are allowed go in one transaction. */
export async function deleteObjects(call: Call): Promise<Answer> {
  const document = (await readDocument(call, 'Delete')).only('Object', 'Quiet');
  const all = document.all('Object').map(wantedOf);
  if (all.length < 1 || all.length > MAX_BATCH) throw malformed(`a Delete names from 1 to ${MAX_BATCH} objects.`);
  const { bucket } = call.request;
  const accessTo = ({ key }: Wanted): Access => ({ action: 's3:DeleteObject', bucket, key: nameOf(key) });
  // A denial must rest on the latest settings.
  if (!all.every((wanted) => call.allows(accessTo(wanted)))) await call.filer('getBucket', {});
  for (const wanted of all) {
    if (!call.allows(accessTo(wanted))) wanted.error = { Code: 'AccessDenied', Message: 'Access Denied' };
    else if (wanted.versionId && wanted.versionId !== 'null') {
      wanted.error = { Code: 'NoSuchVersion', Message: 'The specified version does not exist.' };
    }
  }
  const objects = all.filter(({ error }) => !error);
  await call.require(objects.map(accessTo));
  const { refusals } = await call.filer('deleteObjects', { objects });
  for (const [index, wanted] of objects.entries()) {
    const Code = refusals[index];
    if (Code) wanted.error = { Code, Message: 'The object is not as the request requires.' };
  }
  const results = all.map(({ key, versionId, error }) => ({ Key: nameOf(key), VersionId: versionId, ...error }));
  const isQuiet = document.optional('Quiet')?.text.trim().toLowerCase() === 'true';
  const xml = xmlDocument('DeleteResult', {
    Deleted: isQuiet ? [] : results.filter(({ Code }) => !Code),
    Error: results.filter(({ Code }) => Code),
  });
  return { xml };
}
