// The condition keys, and where each finds its values. Names are in lower case, and values are text.

import { textOf, type Name } from '../../../core/names.js';
import { parseQuery, percentDecode } from '../../common/http/url.js';
import { msOfAmzDate } from '../auth/signature-v4.js';
import { tagsOf } from '../metadata.js';
import { arnOf, PolicyError, type Facts } from './statement.js';

const DAY_MS = 86_400_000;

/** None if the request does not have the key. */
export type Lookup = (facts: Facts) => readonly string[];
type Source = (facts: Facts) => string | number | boolean | undefined;

function text(value: Name | undefined): string | undefined {
  return value && textOf(value);
}

function header(name: string): Source {
  return ({ request }) => text(request.headers.get(name)) || undefined;
}

function listingParameter(name: string): Source {
  return ({ action, request }) => (action.startsWith('s3:ListBucket') ? text(request.query.get(name)) : undefined);
}

function retainUntil({ access, request }: Facts): string | undefined {
  return (
    access.keys?.['s3:object-lock-retain-until-date'] ?? request.headers.get('x-amz-object-lock-retain-until-date')
  );
}

function requestTags({ access, request: { headers } }: Facts): readonly (readonly [Name, Name])[] {
  const isIgnored = headers.has('x-amz-copy-source') && headers.get('x-amz-tagging-directive') !== 'REPLACE';
  return access.tags ?? (isIgnored ? [] : parseQuery(headers.get('x-amz-tagging') ?? ''));
}

/** What the request that begins an upload asks of the object. Its parts and its completion do not repeat these. */
const OF_CREATION = new Map<string, Source>([
  ...`acl grant-read grant-write grant-read-acp grant-write-acp grant-full-control storage-class metadata-directive
  website-redirect-location object-ownership server-side-encryption server-side-encryption-customer-algorithm
  server-side-encryption-aws-kms-key-id`
    .split(/\s+/)
    .map((name) => [`s3:x-amz-${name}`, header(`x-amz-${name}`)] as const),
  ['s3:object-lock-mode', header('x-amz-object-lock-mode')],
  ['s3:object-lock-legal-hold', header('x-amz-object-lock-legal-hold')],
  ['s3:object-lock-retain-until-date', retainUntil],
  [
    's3:object-lock-remaining-retention-days',
    (facts) => Math.ceil((Date.parse(retainUntil(facts) ?? '') - facts.request.receivedMs) / DAY_MS),
  ],
]);

const SOURCES = new Map<string, Source>([
  ...OF_CREATION,
  ['aws:currenttime', ({ request }) => new Date(request.receivedMs).toISOString()],
  ['aws:epochtime', ({ request }) => Math.floor(request.receivedMs / 1000)],
  ['aws:sourceip', ({ request }) => request.socket.remoteAddress?.replace(/^::ffff:(?=\d+\.)/, '')],
  ['aws:securetransport', ({ request }) => 'encrypted' in request.socket],
  ['s3:tlsversion', ({ request: { socket } }) => ('encrypted' in socket ? socket.getProtocol()?.slice(4) : undefined)],
  ['aws:useragent', ({ request }) => text(request.sentHeaders.get('user-agent'))],
  ['aws:referer', ({ request }) => text(request.sentHeaders.get('referer'))],

  ['aws:principaltype', ({ principal }) => principal.type],
  ['aws:principalaccount', ({ principal }) => (principal.type === 'Anonymous' ? 'anonymous' : principal.account)],
  ['aws:principalarn', ({ principal }) => (principal.type === 'Anonymous' ? undefined : arnOf(principal))],
  ['aws:principalisawsservice', ({ principal }) => (principal.type === 'Anonymous' ? undefined : false)],
  ['aws:viaawsservice', () => false],
  ['aws:username', ({ principal }) => (principal.type === 'User' ? principal.name : undefined)],
  ['aws:userid', ({ principal: { name, session } }) => (session ? `${name}:${session.name}` : name)],
  ['aws:tokenissuetime', ({ principal: { session } }) => session && new Date(session.issuedMs).toISOString()],
  ['aws:resourceaccount', ({ owner }) => owner],
  ['s3:resourceaccount', ({ owner }) => owner],

  ['s3:authtype', ({ claim }) => claim?.place],
  ['s3:signatureversion', ({ claim }) => claim?.algorithm],
  ['s3:signatureage', ({ request }) => request.receivedMs - msOfAmzDate(request.headers.get('x-amz-date') ?? '')],
  ['s3:x-amz-content-sha256', header('x-amz-content-sha256')],

  ['s3:prefix', ({ access }) => text(access.prefix)],
  ['s3:delimiter', listingParameter('delimiter')],
  ['s3:max-keys', listingParameter('max-keys')],
  ['s3:versionid', ({ access }) => access.versionId],
  ['s3:if-match', header('if-match')],
  ['s3:if-none-match', header('if-none-match')],
  [
    's3:objectcreationoperation',
    ({ action, request: { query } }) =>
      action === 's3:PutObject' ? !query.has('uploads') && !query.has('partNumber') : undefined,
  ],
  [
    // In one spelling, so that escapes cannot take a request past a Deny.
    's3:x-amz-copy-source',
    ({ request }) =>
      text(percentDecode(request.headers.get('x-amz-copy-source') ?? '').replace(/^\//, '')) || undefined,
  ],
]);

/** These come only from an access's own keys, or are AWS's and never present here. */
const OTHERS =
  /^(sts:(externalid|rolesessionname|durationseconds)|s3:(locationconstraint|dataaccesspoint(arn|account)|accesspointnetworkorigin)|aws:(source(vpce?|arn|account|owner|orgid|identity)|vpcsourceip|(principal|resource)org(id|paths)|multifactorauth(present|age)|calledvia(first|last)?|principalservicename|(principal|resource)tag\/.+))$/;

function tagValues(tags: readonly (readonly [Name, Name])[], key: string): string[] {
  return tags.filter(([name]) => textOf(name).toLowerCase() === key).map(([, value]) => textOf(value));
}

export function lookupOf(spelled: string): Lookup {
  const name = spelled.toLowerCase();
  const [, family, tag = ''] = /^s3:(existing|request)objecttag\/(.+)$/.exec(name) ?? [];
  if (family === 'existing') return (facts) => tagValues(tagsOf(facts.object() ?? { xattrs: [] }), tag);
  if (family === 'request') return (facts) => tagValues(requestTags(facts), tag);
  if (name === 's3:requestobjecttagkeys') return (facts) => requestTags(facts).map(([key]) => textOf(key));
  const source = SOURCES.get(name);
  if (!source && !OTHERS.test(name)) throw new PolicyError(`${JSON.stringify(spelled)} is not a condition key`);
  return (facts) => {
    const value = facts.access.keys?.[name] ?? source?.(facts);
    return value === undefined || Number.isNaN(value) ? [] : [String(value)];
  };
}

export function isKeyOfCreation(name: string): boolean {
  return OF_CREATION.has(name.toLowerCase()) || /^s3:requestobjecttag/i.test(name);
}
