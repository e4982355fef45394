// Access control lists. They grant to accounts and to S3's two groups, and a private one is not stored at all.

import { bytesOf, nameOf } from '../../../core/names.js';
import { ACL_XATTR } from '../../../core/objects.js';
import { Acl, type AclGrant } from '../../../proto/generated/access.js';
import type { Xattr } from '../../../proto/generated/namespace.js';
import type { Permission } from './actions.js';
import type { Naming, Principal } from './statement.js';

export const ALL_USERS = 'http://acs.amazonaws.com/groups/global/AllUsers';
export const AUTHENTICATED_USERS = 'http://acs.amazonaws.com/groups/global/AuthenticatedUsers';
/** No request comes from it. */
export const LOG_DELIVERY = 'http://acs.amazonaws.com/groups/s3/LogDelivery';

export function privateAcl(owner: string): Acl {
  return { owner, grants: [{ grantee: owner, permission: 'FULL_CONTROL' }] };
}

export function isPrivateTo(owner: string, acl: Acl): boolean {
  const [first, second] = acl.grants;
  return acl.owner === owner && first?.grantee === owner && first.permission === 'FULL_CONTROL' && !second;
}

export function isPublicGrant({ grantee }: AclGrant): boolean {
  return grantee === ALL_USERS || grantee === AUTHENTICATED_USERS;
}

/** Undefined if `name` is no canned ACL. */
export function cannedAcl(name: string, owner: string, bucketOwner: string): Acl | undefined {
  const toBucketOwner = (permission: Permission): [string, Permission][] =>
    owner === bucketOwner ? [] : [[bucketOwner, permission]];
  const canned = new Map<string, [string, ...Permission[]][]>([
    ['private', []],
    ['aws-exec-read', []],
    ['public-read', [[ALL_USERS, 'READ']]],
    ['public-read-write', [[ALL_USERS, 'READ', 'WRITE']]],
    ['authenticated-read', [[AUTHENTICATED_USERS, 'READ']]],
    ['log-delivery-write', [[LOG_DELIVERY, 'WRITE', 'READ_ACP']]],
    ['bucket-owner-read', toBucketOwner('READ')],
    ['bucket-owner-full-control', toBucketOwner('FULL_CONTROL')],
  ]).get(name);
  const more = canned?.flatMap(([grantee, ...permissions]) =>
    permissions.map((permission) => ({ grantee, permission })),
  );
  return more && { owner, grants: [...more, ...privateAcl(owner).grants] };
}

export function aclOfObject({ xattrs }: { xattrs: readonly Xattr[] }, bucketOwner: string): Acl {
  const stored = xattrs.find(({ name }) => nameOf(name) === ACL_XATTR);
  try {
    return stored ? Acl.decode(stored.value) : privateAcl(bucketOwner);
  } catch {
    // Root can set the xattr to anything on a mount.
    return privateAcl(bucketOwner);
  }
}

export function xattrsOfAcl(acl: Acl, bucketOwner: string): Xattr[] {
  if (isPrivateTo(bucketOwner, acl)) return [];
  return [{ name: bytesOf(ACL_XATTR), value: Buffer.from(Acl.encode(acl).finish()) }];
}

/** How `acl` gives `principal` the permission, if it does. */
export function namingInAcl(acl: Acl, wanted: Permission, principal: Principal, ignorePublic: boolean): Naming {
  const grants = acl.grants.filter(({ permission }) => permission === wanted || permission === 'FULL_CONTROL');
  const has = (grantee: string): boolean => grants.some((grant) => grant.grantee === grantee);
  const isSigned = principal.type !== 'Anonymous';
  if (!ignorePublic && (has(ALL_USERS) || (isSigned && has(AUTHENTICATED_USERS)))) return 'itself';
  return isSigned && has(principal.account) ? 'account' : undefined;
}
