// What an identity may do. Nothing is allowed but what one of its grants allows.

import { nameFromText, type Name } from '../../../core/names.js';
import { cut } from '../request.js';
import { matchesWildcard } from '../wildcard.js';

const RIGHTS = ['Admin', 'Read', 'Write', 'List', 'Tagging', 'ReadAcp', 'WriteAcp'] as const;
type Right = (typeof RIGHTS)[number];

/** The rights that allow each of IAM's actions, besides Admin. */
const ALLOWED_BY = {
  's3:ListAllMyBuckets': RIGHTS,
  's3:GetBucketLocation': RIGHTS,
  's3:CreateBucket': [],
  's3:DeleteBucket': [],
  's3:ListBucket': ['List'],
  's3:ListBucketVersions': ['List'],
  's3:ListBucketMultipartUploads': ['List'],
  's3:GetBucketVersioning': RIGHTS,
  's3:GetBucketAcl': ['Read', 'ReadAcp'],
  's3:PutBucketAcl': ['WriteAcp'],
  's3:GetBucketCORS': ['Read'],
  's3:PutBucketCORS': [],
  's3:GetBucketTagging': ['Read', 'Tagging'],
  's3:PutBucketTagging': ['Tagging'],
  's3:GetObject': ['Read'],
  's3:PutObject': ['Write'],
  's3:DeleteObject': ['Write'],
  's3:GetObjectAcl': ['Read', 'ReadAcp'],
  's3:PutObjectAcl': ['WriteAcp'],
  's3:GetObjectTagging': ['Read', 'Tagging'],
  's3:PutObjectTagging': ['Tagging'],
  's3:DeleteObjectTagging': ['Tagging'],
  's3:ListMultipartUploadParts': ['Read', 'Write'],
  's3:AbortMultipartUpload': ['Write'],
  's3:PutBucketVersioning': [],
  's3:GetLifecycleConfiguration': ['Read'],
  's3:PutLifecycleConfiguration': [],
  's3:GetEncryptionConfiguration': ['Read'],
  's3:PutEncryptionConfiguration': [],
  's3:GetBucketObjectLockConfiguration': ['Read', 'Write'],
  's3:PutBucketObjectLockConfiguration': [],
  's3:GetObjectRetention': ['Read'],
  's3:PutObjectRetention': ['Write'],
  's3:GetObjectLegalHold': ['Read'],
  's3:PutObjectLegalHold': [],
  's3:BypassGovernanceRetention': [],
} as const satisfies Record<string, readonly Right[]>;

export type Action = keyof typeof ALLOWED_BY;

export interface Access {
  readonly action: Action;
  /** Empty for the service. */
  readonly bucket: string;
  /** Empty for the bucket itself. */
  readonly key: Name;
  /** Of a listing. */
  readonly prefix?: Name;
  readonly versionId?: string;
  /** Condition keys whose values are in the request's body. */
  readonly keys?: Readonly<Record<string, string | undefined>>;
}

export interface Grant {
  readonly right: Right;
  readonly buckets: string;
  readonly keys: Name;
}

export const GRANT_HELP = 'Admin, Read, Write, List or Tagging, alone or as in Read:bucket or Read:bucket/prefix*';

/** Undefined if `text` is no grant. */
export function parseGrant(text: string): Grant | undefined {
  const [name, scope] = text.includes(':') ? cut(text, ':') : [text, '*'];
  const right = RIGHTS.find((known) => known.toLowerCase() === name.replace('_', '').toLowerCase());
  const [buckets, keys] = cut(scope, '/');
  return right && /^[\w.*?-]+$/.test(buckets) ? { right, buckets, keys: nameFromText(keys) || '*' } : undefined;
}

export function isAllowed(grants: readonly Grant[], { action, bucket, key, prefix = '' }: Access): boolean {
  const rights: readonly Right[] = ALLOWED_BY[action];
  return grants.some(({ right, buckets, keys }) => {
    if (right !== 'Admin' && !rights.includes(right)) return false;
    if (bucket !== '' && !matchesWildcard(buckets, bucket)) return false;
    // Whoever may do anything in a bucket may know that it is there.
    if (rights === RIGHTS) return true;
    return key === '' ? keys.endsWith('*') && matchesWildcard(keys, prefix) : matchesWildcard(keys, key);
  });
}
