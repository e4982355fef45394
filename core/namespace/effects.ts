// The file system's rules are pure: they read a view and return effects. The filer runs them against its store, and a
// mount against what it holds exclusive leases on, so the two cannot disagree.

import type { Entry, Extent, Inode } from '../../proto/generated/namespace.js';
import { FsError } from '../errors.js';

/** A view that lacks a record may throw. Its owner then fetches the record and runs the rule again. */
export interface View {
  inode(ino: number): Inode | undefined;
  entry(parent: number, name: Buffer): Entry | undefined;
  /** Only to walk up from a directory. */
  parentOf(directory: number): number;
}

export interface Effects {
  /** The new records, the mutation's subject first. One with no links has lost its last name. */
  readonly inodes: Inode[];
  /** To be applied before `added`, which may hold the same names. */
  readonly removed: Entry[];
  readonly added: Entry[];
  /** To be laid over the subject's extents, in order. */
  readonly edits: Extent[];
}

export function noEffects(): Effects {
  return { inodes: [], removed: [], added: [], edits: [] };
}

export function existing(view: View, ino: number): Inode {
  const inode = view.inode(ino);
  if (!inode) throw new FsError('ESTALE', `inode ${ino} no longer exists`);
  return inode;
}

export function absentEntry(parent: number, name: Buffer): Entry {
  return { parent, name, ino: 0, type: 0, number: 0 };
}
