// Counts the extents that point into each blob. A blob is live while it has a record, and is queued for deletion in
// the transaction that takes its last extent.

import { FsError } from '../../../core/errors.js';
import type { ExtentObserver } from '../../../core/extent-map.js';
import type { BlobName, Reservation } from '../../../proto/generated/filer-records.js';
import type { Extent } from '../../../proto/generated/namespace.js';
import { BLOBS, DELETIONS, numberKey } from '../storage/tables.js';
import type { Transaction } from '../storage/transaction.js';

export class BlobLedger implements ExtentObserver {
  private readonly deltas = new Map<number, { blob: BlobName; by: number }>();

  constructor(private readonly transaction: Transaction) {}

  added(extent: Extent): void {
    this.count(extent, 1);
  }

  removed(extent: Extent): void {
    this.count(extent, -1);
  }

  /** A client named this blob. If nothing ends up pointing into it, it is deleted like any other. */
  offered(extent: Extent): void {
    if (extent.key === 0) return;
    if (extent.volume === 0 || extent.blobOffset + extent.length > extent.blobSize) {
      throw new FsError('EINVAL', `the extent in blob ${extent.key} is malformed`);
    }
    this.count(extent, 0);
  }

  /** Fails unless every blob is live, or in one of `reservations`. */
  async settle(reservations: readonly Reservation[]): Promise<void> {
    const unreferenced: BlobName[] = [];
    await this.transaction.prefetch(() => [...this.deltas.keys()].map((key) => [BLOBS, numberKey(key)]));
    for (const { blob, by } of this.deltas.values()) {
      const key = numberKey(blob.key);
      const record = await this.transaction.get(BLOBS, key);
      if (record ? record.volume !== blob.volume : !isReserved(blob.key, reservations)) {
        throw new FsError('EIO', `blob ${blob.key} in volume ${blob.volume} is neither live nor reserved`);
      }
      const references = (record?.references ?? 0) + by;
      if (references > 0) {
        if (by !== 0) this.transaction.put(BLOBS, key, { volume: blob.volume, references });
      } else {
        if (record) this.transaction.delete(BLOBS, key);
        unreferenced.push(blob);
      }
    }
    await queueForDeletion(this.transaction, unreferenced);
  }

  private count({ key, volume, cookie }: Extent, by: number): void {
    const delta = this.deltas.get(key);
    if (delta) delta.by += by;
    else this.deltas.set(key, { blob: { volume, key, cookie }, by });
  }
}

function isReserved(key: number, reservations: readonly Reservation[]): boolean {
  return reservations.some(({ keys }) => keys && key >= keys.first && key < keys.first + keys.count);
}

export async function queueForDeletion(transaction: Transaction, blobs: BlobName[]): Promise<void> {
  if (blobs.length === 0) return;
  const superblock = await transaction.editSuperblock();
  transaction.put(DELETIONS, numberKey(++superblock.lastTicket), { sinceMs: Date.now(), blobs });
}
