// Every bucket and object has the one ACL "private", and access comes from identities' grants alone.

import { nameFromText } from '../../../core/names.js';
import { optionalDocument } from '../body/payload.js';
import type { Answer, Call } from '../call.js';
import { notImplemented } from '../errors.js';
import { xmlDocument } from '../xml.js';
import { userFields } from './buckets.js';

const GRANTEE_TYPE = { '@xmlns:xsi': 'http://www.w3.org/2001/XMLSchema-instance', '@xsi:type': 'CanonicalUser' };

async function checkExists(call: Call): Promise<void> {
  await call.filer(call.request.key === '' ? 'getBucket' : 'getObject', {});
}

export async function getAcl(call: Call): Promise<Answer> {
  await checkExists(call);
  const Owner = userFields(call.owner);
  const Grant = { Grantee: { ...GRANTEE_TYPE, ...Owner }, Permission: 'FULL_CONTROL' };
  return { xml: xmlDocument('AccessControlPolicy', { Owner, AccessControlList: { Grant } }) };
}

/** Succeeds only in setting the ACL that is there, as tools that copy ACLs do. */
export async function putAcl(call: Call): Promise<Answer> {
  const policy = await optionalDocument(call, 'AccessControlPolicy');
  await checkExists(call);
  if (!policy) return {};
  const [grant, another] = policy.required('AccessControlList').all('Grant');
  const isOwners = grant?.required('Grantee').optional('ID')?.text === nameFromText(call.owner);
  if (another || !isOwners || grant.required('Permission').text !== 'FULL_CONTROL') {
    throw notImplemented('ACLs other than private');
  }
  return {};
}
