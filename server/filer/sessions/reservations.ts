// A range of blob keys belongs to one client until it is closed. Only closing frees the blobs in it that were written
// and never named, so no upload in flight and no unshipped journal can lose one.

import type { BlobId, BlobStore } from '../../../client/blobs/blob-store.js';
import { FsError } from '../../../core/errors.js';
import type { Range } from '../../../proto/generated/filer.js';
import { queueForDeletion } from '../namespace/blob-ledger.js';
import type { Scheduler } from '../scheduler.js';
import { BLOBS, CLIENTS, KEY_RANGES, numberKey } from '../storage/tables.js';
import type { Transaction } from '../storage/transaction.js';
import { editClient } from './session-table.js';

const MAX_RANGE = 65_536;
const MAX_OPEN_RESERVATIONS = 4096;
const BLOBS_PER_TRANSACTION = 4096;

function checkCount(count: number): void {
  if (count < 1 || count > MAX_RANGE) throw new FsError('EINVAL', `a range holds from 1 to ${MAX_RANGE} numbers`);
}

export class Reservations {
  constructor(
    private readonly scheduler: Scheduler,
    private readonly blobs: BlobStore,
  ) {}

  /** Inode numbers need no closing: those left unused are never used. */
  reserveInodes(count: number): Promise<Range> {
    checkCount(count);
    return this.scheduler.run('session', async ({ transaction }) => {
      const superblock = await transaction.editSuperblock();
      superblock.nextIno += count;
      return { first: superblock.nextIno - count, count };
    });
  }

  async reserveKeys(clientId: string, count: number): Promise<Range> {
    checkCount(count);
    const keys = { first: await this.blobs.assignKeys(count), count };
    await this.scheduler.run('session', async ({ transaction }) => {
      const record = await editClient(transaction, clientId);
      if (record.reservations.length >= MAX_OPEN_RESERVATIONS) throw new FsError('EIO', 'too many open reservations');
      record.reservations = [...record.reservations, { keys, incarnation: record.incarnation }];
      transaction.put(KEY_RANGES, numberKey(keys.first), keys);
    });
    return keys;
  }

  async close(clientId: string, firstKey: number): Promise<void> {
    const record = await this.scheduler.run('session', ({ transaction }) => transaction.get(CLIENTS, clientId));
    const keys = record?.reservations.find((reservation) => reservation.keys?.first === firstKey)?.keys;
    if (!keys) return;
    const stored = await this.blobs.list(keys.first, keys.first + keys.count);
    while (stored.length > 0) {
      const some = stored.splice(-BLOBS_PER_TRANSACTION);
      await this.scheduler.run('session', ({ transaction }) => freeUnnamed(transaction, some));
    }
    await this.scheduler.run('session', async ({ transaction }) => {
      const current = await editClient(transaction, clientId);
      current.reservations = current.reservations.filter((reservation) => reservation.keys?.first !== firstKey);
    });
  }
}

async function freeUnnamed(transaction: Transaction, blobs: readonly BlobId[]): Promise<void> {
  await transaction.prefetch(() => blobs.map(({ key }) => [BLOBS, numberKey(key)]));
  const records = await Promise.all(blobs.map(({ key }) => transaction.get(BLOBS, numberKey(key))));
  const unnamed = blobs.filter((blob, index) => records[index]?.volume !== blob.volume);
  await queueForDeletion(transaction, unnamed);
}
