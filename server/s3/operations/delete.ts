import { Refusal } from '../../../core/errors.js';
import { bytesOf, nameFromText, nameOf } from '../../../core/names.js';
import { checkVersionId } from '../../../core/versions.js';
import type { Conditions, Outcome } from '../../../proto/generated/objects.js';
import { readDocument } from '../body/payload.js';
import type { Answer, Call } from '../call.js';
import { S3Error } from '../errors.js';
import type { Access } from '../policy/actions.js';
import { integerIn } from '../request.js';
import { malformed, xmlDocument, type Fields, type XmlElement } from '../xml.js';
import { bypassesGovernance } from './object-lock.js';

const MAX_BATCH = 1000;

interface Wanted {
  readonly key: Buffer;
  readonly versionId?: string;
  readonly conditions: Conditions;
  outcome?: Outcome;
}

function secondsOf(time: string | undefined): number | undefined {
  if (time === undefined) return undefined;
  if (!(Date.parse(time) >= 0)) throw new S3Error('InvalidArgument', "A condition's time is malformed.");
  return Math.floor(Date.parse(time) / 1000);
}

export async function deleteObject(call: Call): Promise<Answer> {
  const { key, headers, query } = call.request;
  const conditions = {
    ifMatch: headers.get('if-match'),
    size: integerIn(headers, 'x-amz-if-match-size'),
    modifiedSeconds: secondsOf(headers.get('x-amz-if-match-last-modified-time')),
  };
  const versionId = query.get('versionId');
  if (versionId !== undefined) checkVersionId(versionId);
  const objects = [{ key: bytesOf(key), conditions, versionId }];
  const bypassGovernance = await bypassesGovernance(call, [key]);
  const [outcome] = (await call.filer('deleteObjects', { objects, bypassGovernance })).outcomes;
  if (outcome?.refusal) throw new Refusal(outcome.refusal, outcome.message);
  const id = outcome?.markerId ?? versionId;
  return {
    status: 204,
    headers: { ...(id && { 'x-amz-version-id': id }), ...(outcome?.markerId && { 'x-amz-delete-marker': 'true' }) },
  };
}

function wantedOf(object: XmlElement): Wanted {
  const text = (name: string): string | undefined => object.optional(name)?.text;
  const size = object.only('Key', 'VersionId', 'ETag', 'Size', 'LastModifiedTime').optional('Size')?.integer();
  const conditions = { ifMatch: text('ETag'), size, modifiedSeconds: secondsOf(text('LastModifiedTime')) };
  return { key: bytesOf(object.required('Key').text), versionId: text('VersionId') || undefined, conditions };
}

function resultOf({ key, versionId, outcome }: Wanted): Fields {
  const named = { Key: nameOf(key), VersionId: versionId };
  if (outcome?.refusal) return { ...named, Code: outcome.refusal, Message: nameFromText(outcome.message) };
  return outcome?.markerId ? { ...named, DeleteMarker: true, DeleteMarkerVersionId: outcome.markerId } : named;
}

/** Each key is allowed or denied by itself. Those that are allowed go in one transaction. */
export async function deleteObjects(call: Call): Promise<Answer> {
  const document = (await readDocument(call, 'Delete')).only('Object', 'Quiet');
  const all = document.all('Object').map(wantedOf);
  if (all.length < 1 || all.length > MAX_BATCH) throw malformed(`a Delete names from 1 to ${MAX_BATCH} objects.`);
  const { bucket } = call.request;
  const accessTo = ({ key, versionId }: Wanted): Access => ({
    action: 's3:DeleteObject',
    bucket,
    key: nameOf(key),
    versionId,
  });
  // A denial must rest on the latest settings.
  if (!all.every((wanted) => call.allows(accessTo(wanted)))) await call.filer('getBucket', {});
  for (const wanted of all) {
    if (!call.allows(accessTo(wanted))) wanted.outcome = { refusal: 'AccessDenied', message: 'Access Denied' };
  }
  const objects = all.filter(({ outcome }) => !outcome);
  await call.require(objects.map(accessTo));
  const bypassGovernance = await bypassesGovernance(
    call,
    objects.map(({ key }) => nameOf(key)),
  );
  const { outcomes } = await call.filer('deleteObjects', { objects, bypassGovernance });
  objects.forEach((wanted, index) => (wanted.outcome = outcomes[index]));
  const isQuiet = document.optional('Quiet')?.text.trim().toLowerCase() === 'true';
  const xml = xmlDocument('DeleteResult', {
    Deleted: isQuiet ? [] : all.filter(({ outcome }) => !outcome?.refusal).map(resultOf),
    Error: all.filter(({ outcome }) => outcome?.refusal).map(resultOf),
  });
  return { xml };
}
