// Directories, which S3 does not know. Those that it made for a key go with the last key below them. Those that a
// mount made stay, unless one that holds no file stands in the way of a bucket's deletion or of a key.
// No key's coming or going lifts a quota or a replication that was set on a directory.

import { isDirectory } from '../../../core/namespace/inodes.js';
import { ObjectInfo, SetAttributes, type Inode } from '../../../proto/generated/namespace.js';
import type { Namespace } from '../namespace/namespace.js';
import { applyNow, makeDirectories } from '../namespace/paths.js';
import { isObject } from './keys.js';

/** Keeps one transaction short. */
const MAX_EMPTY_TREE = 10_000;
const IMPLIED = ObjectInfo.create({ implied: true });

export function markImplied(namespace: Namespace, ino: number): Promise<void> {
  return applyNow(namespace, { $case: 'setAttributes', value: SetAttributes.create({ ino, object: IMPLIED }) });
}

export function makeFolders(namespace: Namespace, bucket: Inode, names: readonly Buffer[]): Promise<Inode> {
  return makeDirectories(namespace, bucket, names, (ino) => markImplied(namespace, ino));
}

export function removeName(namespace: Namespace, parent: number, name: Buffer, directory: boolean): Promise<void> {
  return applyNow(namespace, { $case: 'remove', value: { parent, name, directory, expected: undefined } });
}

export function hasOwnSettings(directory: Inode, above: Inode): boolean {
  return directory.realm === directory.ino || directory.replication !== above.replication;
}

/** Removes `ino` if it is implied and empty, and then its parent likewise. */
export async function pruneFolders(namespace: Namespace, bucket: Inode, ino: number): Promise<void> {
  while (ino !== bucket.ino) {
    const directory = await namespace.existing(ino);
    const { object, entryCount, parent, name } = directory;
    if (!object?.implied || entryCount > 0 || hasOwnSettings(directory, await namespace.existing(parent))) return;
    await removeName(namespace, parent, name, true);
    ino = parent;
  }
}

/** `top` and the directories below it, deepest first, if they hold nothing else. */
export async function emptyTree(namespace: Namespace, top: Inode): Promise<Inode[] | undefined> {
  const tree = [top];
  for (const directory of tree) {
    const subdirectories = directory.nlink - 2;
    if (directory.entryCount > subdirectories || tree.length + subdirectories > MAX_EMPTY_TREE) return undefined;
    for (const entry of subdirectories > 0 ? await namespace.list(directory.ino, 0, subdirectories) : []) {
      const inode = await namespace.existing(entry.ino);
      if (!isDirectory(inode) || isObject(inode, true)) return undefined;
      tree.push(inode);
    }
  }
  return tree.reverse();
}

export async function removeTree(namespace: Namespace, tree: readonly Inode[]): Promise<void> {
  for (const { parent, name } of tree) await removeName(namespace, parent, name, true);
}
