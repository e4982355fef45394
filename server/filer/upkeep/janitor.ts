// Removes what has outlived its use: nameless files, unreferenced blobs, old changes and departed clients.

import type { BlobStore } from '../../../client/blobs/blob-store.js';
import type { Namespace } from '../namespace/namespace.js';
import type { Scheduler } from '../scheduler.js';
import type { Reservations } from '../sessions/reservations.js';
import type { SessionTable } from '../sessions/session-table.js';
import { CHANGES, CLIENTS, DELETIONS, END, numberKey, ORPHANS } from '../storage/tables.js';
import type { Transaction } from '../storage/transaction.js';

const HOUR_MS = 3_600_000;
/** Longer than a kernel caches a name, so that an open that raced the removal still finds the file. */
const ORPHAN_DELAY_MS = 3000;
/** Lets reads in flight finish. One that comes later fetches the extents again. */
const DELETION_DELAY_MS = 3000;
const LOG_RETENTION = { ms: 7 * 24 * HOUR_MS, changes: 10_000_000 };
/** A gateway that has been away this long has no upload left to finish. */
const DEPARTED_AFTER_MS = 24 * HOUR_MS;
const RECORDS_PER_ROUND = 1024;
const BLOBS_PER_ROUND = 16_384;

export class Janitor {
  // LevelDB steps over every deleted key, so each queue is read from where its last reading stopped.
  private nextDeletion = '';
  private nextOrphan = '';

  constructor(
    private readonly scheduler: Scheduler,
    private readonly sessions: SessionTable,
    private readonly reservations: Reservations,
    private readonly blobs: BlobStore,
  ) {}

  async purgeOrphans(): Promise<void> {
    do {
      this.nextOrphan = await this.scheduler.run('change', (namespace) => this.purgeSome(namespace));
    } while (this.nextOrphan !== '');
  }

  /** The blobs go first and their queue records after, so a crash between the two only repeats the deletion. */
  async deleteBlobs(): Promise<void> {
    for (;;) {
      const rows = await this.scheduler.run('session', ({ transaction }) =>
        transaction.scan(DELETIONS, this.nextDeletion, END, RECORDS_PER_ROUND),
      );
      let count = 0;
      const stop = rows.findIndex(([, { sinceMs, blobs }]) => {
        const full = count >= BLOBS_PER_ROUND;
        count += blobs.length;
        return full || Math.abs(Date.now() - sinceMs) < DELETION_DELAY_MS;
      });
      const due = stop < 0 ? rows : rows.slice(0, stop);
      if (due.length === 0) return;
      await this.blobs.delete(due.flatMap(([, { blobs }]) => blobs));
      await this.scheduler.run('session', ({ transaction }) => {
        for (const [key] of due) transaction.delete(DELETIONS, key);
        return Promise.resolve();
      });
      this.nextDeletion = due.at(-1)?.[0] ?? '';
    }
  }

  async trimLog(): Promise<void> {
    while (await this.scheduler.run('session', ({ transaction }) => trimSome(transaction)));
  }

  /** A mount's record stays for ever: its journal may still come. */
  async forgetDeparted(): Promise<void> {
    const rows = await this.scheduler.run('session', ({ transaction }) => transaction.scan(CLIENTS, '', END));
    for (const [id, { mount, live, leftMs, reservations }] of rows) {
      if (mount || live || Date.now() - leftMs < DEPARTED_AFTER_MS) continue;
      await this.scheduler.run('session', async ({ transaction }) => {
        if (reservations.length === 0 && !(await transaction.get(CLIENTS, id))?.live) transaction.delete(CLIENTS, id);
      });
      for (const { keys } of reservations) await this.reservations.close(id, keys?.first ?? 0);
    }
  }

  /** Resolves with the key to go on from; empty at the end. */
  private async purgeSome(namespace: Namespace): Promise<string> {
    const rows = await namespace.transaction.scan(ORPHANS, this.nextOrphan, END, RECORDS_PER_ROUND);
    // A client lists its open files before it acknowledges a removal, or when it comes back.
    const delayMs = Math.max(ORPHAN_DELAY_MS, ...this.sessions.all().map(({ lagMs }) => lagMs + ORPHAN_DELAY_MS));
    for (const [key, { ino, sinceMs }] of rows) {
      if (Math.abs(Date.now() - sinceMs) < delayMs || this.sessions.isPinned(ino)) continue;
      await namespace.purge(await namespace.existing(ino));
      namespace.transaction.delete(ORPHANS, key);
    }
    await namespace.finish('', []);
    return rows.length < RECORDS_PER_ROUND ? '' : numberKey((rows.at(-1)?.[1].ino ?? 0) + 1);
  }
}

/** Resolves with whether there may be more to trim. */
async function trimSome(transaction: Transaction): Promise<boolean> {
  const { trimmedPosition, lastPosition } = await transaction.superblock();
  const rows = await transaction.scan(CHANGES, numberKey(trimmedPosition + 1), END, 16);
  for (const [key, { timeMs, changes }] of rows) {
    const position = changes.at(-1)?.position ?? 0;
    if (Date.now() - timeMs < LOG_RETENTION.ms && lastPosition - position < LOG_RETENTION.changes) return false;
    transaction.delete(CHANGES, key);
    (await transaction.editSuperblock()).trimmedPosition = position;
  }
  return rows.length > 0;
}
