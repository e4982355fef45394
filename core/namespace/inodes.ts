// Inode records are immutable: a change makes a new one.

import { constants } from 'node:fs';
import { Inode, type Create } from '../../proto/generated/namespace.js';
import { ACCESS_ACL, DEFAULT_ACL, inheritAcl } from './acl.js';
import { xattrOf } from './xattrs.js';

export const { S_IFMT, S_IFREG, S_IFDIR, S_IFLNK } = constants;
export const S_ISUID = 0o4000;
export const S_ISGID = 0o2000;
export const PERMISSION_BITS = 0o7777;

export const ROOT_INO = 1;

/** A file with more extents than this does not hold them in its inode. */
export const MAX_INLINE_EXTENTS = 16;

const BLANK = Inode.create();

export function typeOf(inode: { mode: number }): number {
  return inode.mode & S_IFMT;
}

export function isDirectory(inode: { mode: number }): boolean {
  return typeOf(inode) === S_IFDIR;
}

export function isRegular(inode: { mode: number }): boolean {
  return typeOf(inode) === S_IFREG;
}

/**
 * The inode whose lease covers this one. A file with one name belongs to its directory; a directory, and a file with
 * several names or none, stand alone.
 */
export function domainOf(inode: Inode): number {
  return inode.nlink === 1 && !isDirectory(inode) ? inode.parent : inode.ino;
}

/** A fresh value for a data or layout version. Random, so that clients can make them without asking. */
export function newStamp(): number {
  return Math.floor(Math.random() * 2 ** 52) + 1;
}

/** The inode that `create` makes in `parent`, with the group, umask and default ACL applied. */
export function newInode(parent: Inode, create: Create, timeNs: bigint): Inode {
  const directory = isDirectory(create);
  const inheritsGroup = (parent.mode & S_ISGID) !== 0;
  const inode: Inode = {
    ...BLANK,
    ino: create.ino,
    mode: directory && inheritsGroup ? create.mode | S_ISGID : create.mode,
    uid: create.uid,
    gid: inheritsGroup ? parent.gid : create.gid,
    nlink: directory ? 2 : 1,
    rdev: create.rdev,
    size: create.target.length,
    atimeNs: timeNs,
    mtimeNs: timeNs,
    ctimeNs: timeNs,
    parent: parent.ino,
    name: create.name,
    realm: parent.realm,
    replication: parent.replication,
    target: create.target,
  };
  if (typeOf(create) === S_IFLNK) return inode;

  const defaultAcl = xattrOf(parent, DEFAULT_ACL);
  if (!defaultAcl) {
    inode.mode &= ~(create.umask & 0o777);
    return inode;
  }
  const { mode, acl } = inheritAcl(defaultAcl, inode.mode);
  const xattrs = acl ? [{ name: ACCESS_ACL, value: acl }] : [];
  if (directory) xattrs.push({ name: DEFAULT_ACL, value: defaultAcl });
  return { ...inode, mode, xattrs };
}
