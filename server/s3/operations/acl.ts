// Reading and setting ACLs, whether by themselves or with a new bucket or object.

import { nameFromText, textOf } from '../../../core/names.js';
import type { Acl, AclGrant } from '../../../proto/generated/access.js';
import type { Xattr } from '../../../proto/generated/namespace.js';
import type { BucketSettings } from '../../../proto/generated/objects.js';
import { cut } from '../../common/http/url.js';
import { optionalDocument } from '../body/payload.js';
import type { Answer, Call } from '../call.js';
import { S3Error } from '../errors.js';
import {
  aclOfObject,
  ALL_USERS,
  AUTHENTICATED_USERS,
  cannedAcl,
  isPrivateTo,
  isPublicGrant,
  LOG_DELIVERY,
  privateAcl,
  xattrsOfAcl,
} from '../policy/acl.js';
import { PERMISSIONS } from '../policy/actions.js';
import { aclOfBucket, hasAcls } from '../policy/decide.js';
import type { Headers } from '../request.js';
import { xmlDocument, type Fields, type XmlElement } from '../xml.js';

const MAX_GRANTS = 100;
const GROUPS = [ALL_USERS, AUTHENTICATED_USERS, LOG_DELIVERY];
const GRANT_HEADERS = PERMISSIONS.map((name) => [`x-amz-grant-${name.toLowerCase().replace('_', '-')}`, name] as const);

export function userFields(name: string): Fields {
  return { ID: nameFromText(name), DisplayName: nameFromText(name) };
}

function malformedAcl(cause: string): S3Error {
  return new S3Error('MalformedACLError', `The ACL is not valid: ${cause}.`);
}

/** `kind` is as in a header's `id="..."`. */
function granteeOf(call: Call, kind: string, value: string): string {
  if (kind === 'emailaddress') {
    throw new S3Error('UnresolvableGrantByEmailAddress', 'Accounts have no e-mail addresses: grant by id.');
  }
  if (kind === 'uri' ? GROUPS.includes(value) : kind === 'id' && call.directory.hasAccount(value)) return value;
  throw new S3Error('InvalidArgument', `The grantee "${textOf(value)}" is no account's id, and no group's URI.`);
}

function grantsOfHeaders(call: Call): AclGrant[] {
  return GRANT_HEADERS.flatMap(([header, permission]) =>
    (call.request.headers.get(header)?.split(',') ?? []).map((item) => {
      const [kind, value] = cut(item, '=').map((part) => part.trim()) as [string, string];
      return { grantee: granteeOf(call, kind.toLowerCase(), value.replace(/^"(.*)"$/, '$1')), permission };
    }),
  );
}

function hasGrantHeaders(headers: Headers): boolean {
  return GRANT_HEADERS.some(([header]) => headers.has(header));
}

/** Undefined if the headers ask for none. */
export function aclOfHeaders(call: Call, owner: string, bucketOwner: string): Acl | undefined {
  const canned = call.request.headers.get('x-amz-acl');
  const grants = grantsOfHeaders(call);
  if (!canned) return grants.length > 0 ? { owner, grants } : undefined;
  if (grants.length > 0) throw new S3Error('InvalidRequest', 'A request has a canned ACL or grants, but not both.');
  const acl = cannedAcl(canned, owner, bucketOwner);
  if (!acl) throw new S3Error('InvalidArgument', `"${textOf(canned)}" is not a canned ACL.`);
  return acl;
}

function aclOfDocument(call: Call, document: XmlElement, owner: string): Acl {
  if ((document.only('Owner', 'AccessControlList').optional('Owner')?.optional('ID')?.text ?? owner) !== owner) {
    throw new S3Error('AccessDenied', 'An ACL cannot change the owner.');
  }
  const elements = document.optional('AccessControlList')?.only('Grant').all('Grant') ?? [];
  const grants = elements.map((grant) => {
    const permission = grant.required('Permission').text.trim();
    const named = grant.required('Grantee').children.find(({ name }) => name !== 'DisplayName');
    if (!named) throw malformedAcl('a grantee has no ID or URI');
    if (!PERMISSIONS.some((known) => known === permission)) throw malformedAcl('a permission is unknown');
    return { grantee: granteeOf(call, named.name.toLowerCase(), named.text.trim()), permission };
  });
  return { owner, grants };
}

function aclsNotSupported(): S3Error {
  return new S3Error('AccessControlListNotSupported', 'The bucket does not allow ACLs: its owner owns every object.');
}

export function checkAcl({ grants }: Acl, settings: BucketSettings | undefined): void {
  if (grants.length > MAX_GRANTS) throw malformedAcl(`it has more than ${MAX_GRANTS} grants`);
  if (settings?.publicAccessBlock?.blockPublicAcls && grants.some(isPublicGrant)) {
    throw new S3Error('AccessDenied', "Access Denied: the bucket's public access block refuses public ACLs.");
  }
}

/** What records the owner and the ACL of the object that the request makes. */
export async function aclXattrs(call: Call): Promise<Xattr[]> {
  const { headers } = call.request;
  const canned = headers.get('x-amz-acl') ?? '';
  const isPlain = /^(|private|bucket-owner-(read|full-control))$/.test(canned) && !hasGrantHeaders(headers);
  if (isPlain && call.actsAsOwner) return [];

  const settings = await call.latestSettings();
  const isHandedOver = canned === 'bucket-owner-full-control' && settings?.ownership === 'BucketOwnerPreferred';
  const owner = call.actsAsOwner || isHandedOver || !hasAcls(settings) ? call.owner : call.principal.account;
  const acl = aclOfHeaders(call, owner, call.owner) ?? privateAcl(owner);
  if (!hasAcls(settings) && (canned === 'private' || !isPrivateTo(owner, acl))) throw aclsNotSupported();
  checkAcl(acl, settings);
  if (acl.grants.some(({ grantee }) => grantee !== owner && grantee !== call.owner)) {
    await call.require([{ ...call.access('s3:PutObjectAcl'), isNew: true }]);
  }
  return xattrsOfAcl(acl, call.owner);
}

async function currentAcl(call: Call): Promise<Acl> {
  if (call.request.key === '') return aclOfBucket(await call.latestSettings());
  const object = await call.filer('getObject', {});
  return hasAcls(call.bucket?.settings) ? aclOfObject(object, call.owner) : privateAcl(call.owner);
}

export async function getAcl(call: Call): Promise<Answer> {
  const { owner, grants } = await currentAcl(call);
  const groupsFirst = grants.toSorted(
    (a, b) => Number(GROUPS.includes(b.grantee)) - Number(GROUPS.includes(a.grantee)),
  );
  const Grant = groupsFirst.map(({ grantee, permission }) => ({
    Grantee: {
      '@xmlns:xsi': 'http://www.w3.org/2001/XMLSchema-instance',
      '@xsi:type': GROUPS.includes(grantee) ? 'Group' : 'CanonicalUser',
      ...(GROUPS.includes(grantee) ? { URI: grantee } : userFields(grantee)),
    },
    Permission: permission,
  }));
  return { xml: xmlDocument('AccessControlPolicy', { Owner: userFields(owner), AccessControlList: { Grant } }) };
}

export async function putAcl(call: Call): Promise<Answer> {
  const document = await optionalDocument(call, 'AccessControlPolicy');
  const { owner } = await currentAcl(call);
  const settings = call.bucket?.settings;
  if (!hasAcls(settings)) throw aclsNotSupported();
  const asked = aclOfHeaders(call, owner, call.owner);
  if (asked && document) throw new S3Error('InvalidRequest', 'An ACL is given in headers or in the body, not in both.');
  const acl = document ? aclOfDocument(call, document, owner) : asked;
  if (!acl) throw malformedAcl('the request has none, in its headers or its body');
  checkAcl(acl, settings);
  if (call.request.key !== '') await call.filer('setAcl', { xattrs: xattrsOfAcl(acl, call.owner) });
  else {
    const value = { acl: isPrivateTo(owner, acl) ? undefined : acl };
    await call.filer('updateBucket', { setting: { $case: 'acl', value } });
  }
  return {};
}
