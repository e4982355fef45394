// Sets, clears and reports quotas. A quota is a realm's limits; the ledger enforces them.

import { FsError } from '../../../core/errors.js';
import { bytesOf, nameOf } from '../../../core/names.js';
import { ROOT_INO } from '../../../core/namespace/inodes.js';
import type { Usage } from '../../../proto/generated/filer.js';
import type { Inode } from '../../../proto/generated/namespace.js';
import type { QuotaRequest, Realm, SetQuota } from '../../../proto/generated/realms.js';
import type { Answer, Exchange } from '../exchange.js';
import type { Namespace } from '../namespace/namespace.js';
import { checkDirectory, namesOf, resolve } from '../namespace/paths.js';
import { END, INODES, numberKey, REALMS } from '../storage/tables.js';
import { dissolveRealm, foundRealm, isSettled, settleOnce, type RealmParts } from './realms.js';

const PURPOSE = 'quota';

export function serveQuota(parts: RealmParts, exchange: Exchange, { action }: QuotaRequest): void {
  switch (action?.$case) {
    case 'set':
      return exchange.change((namespace) => set(namespace, action.value));
    case 'clear':
      return exchange.change((namespace) => clear(namespace, action.value));
    case 'get':
      return exchange.read(async (namespace) => {
        const { realm } = await directoryAt(namespace, action.value);
        return report(namespace, await namespace.realms.chain(realm));
      });
    case 'list':
      return exchange.read(async (namespace) => {
        const rows = await namespace.transaction.scan(REALMS, '', END);
        return report(
          namespace,
          rows.map(([, realm]) => realm),
        );
      });
    case 'count':
      return exchange.replyWhen(
        settleOnce(parts).then((counting) => ({ result: { $case: 'quotas', value: { quotas: [], counting } } })),
      );
    case 'room':
      return exchange.read(async ({ realms }) => {
        const tightest = tightestInBytes(await realms.chain(action.value));
        const roomBytes = tightest && freeBytesOf(tightest);
        return { result: { $case: 'quotas', value: { quotas: [], counting: false, roomBytes } } };
      });
    case undefined:
      throw new FsError('ENOSYS', 'this filer does not know the request');
  }
}

/** `usage` as it looks from an inode: for bytes and for inodes, the quota with the least room stands for the disk. */
export async function withinQuotas(namespace: Namespace, ino: number | undefined, usage: Usage): Promise<Usage> {
  const inode = await namespace.transaction.get(INODES, numberKey(ino ?? ROOT_INO));
  const chain = await namespace.realms.chain(inode?.realm ?? 0);
  const seen = { ...usage };
  const bytes = tightestInBytes(chain);
  if (bytes) {
    seen.freeBytes = Math.min(usage.freeBytes, freeBytesOf(bytes));
    seen.totalBytes = bytes.usedBytes + seen.freeBytes;
  }
  const [inodes] = chain.filter(({ maxInodes }) => maxInodes > 0).sort((a, b) => freeInodesOf(a) - freeInodesOf(b));
  return inodes ? { ...seen, inodes: inodes.usedInodes, freeInodes: freeInodesOf(inodes) } : seen;
}

function tightestInBytes(chain: Realm[]): Realm | undefined {
  return chain.filter(({ maxBytes }) => maxBytes > 0).sort((a, b) => freeBytesOf(a) - freeBytesOf(b))[0];
}

function freeBytesOf({ maxBytes, usedBytes }: Realm): number {
  return Math.max(0, maxBytes - usedBytes);
}

function freeInodesOf({ maxInodes, usedInodes }: Realm): number {
  return Math.max(0, maxInodes - usedInodes);
}

async function directoryAt(namespace: Namespace, path: Buffer): Promise<Inode> {
  const inode = await resolve(namespace, await namespace.existing(ROOT_INO), namesOf(path));
  if (!inode) throw new FsError('ENOENT', 'no such directory');
  return checkDirectory(inode);
}

async function set(namespace: Namespace, { path, maxBytes, maxInodes }: SetQuota): Promise<Answer> {
  const realm = await foundRealm(namespace, await directoryAt(namespace, path), PURPOSE);
  namespace.realms.put({ ...realm, maxBytes: maxBytes ?? realm.maxBytes, maxInodes: maxInodes ?? realm.maxInodes });
  return {};
}

async function clear(namespace: Namespace, path: Buffer): Promise<Answer> {
  const directory = await directoryAt(namespace, path);
  const realm = await namespace.realms.get(directory.ino);
  if (!realm?.purposes.includes(PURPOSE)) throw new FsError('ENODATA', 'it has no quota of its own');
  namespace.realms.put({ ...realm, maxBytes: 0, maxInodes: 0 });
  await dissolveRealm(namespace, directory, PURPOSE);
  return {};
}

async function report(namespace: Namespace, realms: Realm[]): Promise<Answer> {
  const quotas = [];
  for (const realm of realms.filter(({ purposes }) => purposes.includes(PURPOSE))) {
    const path = await pathOf(namespace, realm.id);
    if (path) quotas.push({ ...realm, path });
  }
  return { result: { $case: 'quotas', value: { quotas, counting: !(await isSettled(namespace)) } } };
}

/** Undefined for a directory that was removed. */
async function pathOf(namespace: Namespace, directory: number): Promise<Buffer | undefined> {
  let path = '';
  for (let ino = directory; ino !== ROOT_INO;) {
    const inode = await namespace.inode(ino);
    if (!inode) return undefined;
    path = `/${nameOf(inode.name)}${path}`;
    ino = inode.parent;
  }
  return bytesOf(path || '/');
}
