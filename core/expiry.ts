// A file's time to live is an xattr, so a mount shows it, and removing it there keeps the file.

import type { Inode, Xattr } from '../proto/generated/namespace.js';
import { xattrOf } from './namespace/xattrs.js';

export const EXPIRY_XATTR = Buffer.from('user.sfs.expires');

export function expiryXattr(expiresMs: number): Xattr {
  return { name: EXPIRY_XATTR, value: Buffer.from(new Date(expiresMs).toISOString()) };
}

/** Date.parse would make some date of nearly any text, and a file must not go for a slip of the hand. */
export function expiresMsOf(inode: Inode): number | undefined {
  const text = xattrOf(inode, EXPIRY_XATTR)?.toString() ?? '';
  return (/^\d{4}-\d\d-\d\dT[\d:.]+Z$/.test(text) && Date.parse(text)) || undefined;
}
