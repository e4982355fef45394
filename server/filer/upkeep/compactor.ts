// Rewrites runs of small extents as large ones. A run is swapped in only if the file still has the extents that were
// read, so writers never wait for it and never lose to it.

import type { FileBlobs } from '../../../client/blobs/file-blobs.js';
import { newCookie } from '../../../client/metadata/key-allocator.js';
import { isUnderCustomerKey } from '../../../core/encryption.js';
import { endOf, type ExtentMap } from '../../../core/extent-map.js';
import { MiB } from '../../../core/units.js';
import type { Extent } from '../../../proto/generated/namespace.js';
import { notifyHolders } from '../exchange.js';
import { isWasteful } from '../namespace/extent-store.js';
import type { Namespace } from '../namespace/namespace.js';
import type { Scheduler } from '../scheduler.js';
import type { LeaseTable } from '../sessions/lease-table.js';
import type { Reservations } from '../sessions/reservations.js';
import { CLIENTS, END, FRAGMENTED, numberKey } from '../storage/tables.js';

/** Owns the compactor's reservations. No client can take this id. */
const CLIENT_ID = '.compactor';
const SMALL_EXTENT_BYTES = MiB;
const RUN_BYTES = 4 * MiB;
const RUNS_PER_ROUND = 16;
const FILES_PER_SCAN = 256;

/** Extents that lie end to end. */
interface Run {
  readonly offset: number;
  end: number;
  readonly extents: Extent[];
}

interface Plan {
  readonly runs: Run[];
  readonly replication: string;
}

export class Compactor {
  constructor(
    private readonly scheduler: Scheduler,
    private readonly leases: LeaseTable,
    private readonly reservations: Reservations,
    private readonly blobs: FileBlobs,
    /** How long a fragmented file is left before it is compacted. Most are deleted or rewritten sooner. */
    private readonly delayMs: number,
  ) {}

  /** One file that cannot be read does not hold up the others: the first failure is thrown at the end. */
  async compactDue(): Promise<void> {
    const failures: unknown[] = [];
    for (let from = ''; from !== END;) {
      const rows = await this.scheduler.run('session', ({ transaction }) =>
        transaction.scan(FRAGMENTED, from, END, FILES_PER_SCAN),
      );
      from = rows.length < FILES_PER_SCAN ? END : `${rows.at(-1)?.[0]}\0`;
      for (const [, { ino, sinceMs }] of rows) {
        if (Date.now() - sinceMs >= this.delayMs)
          await this.compact(ino).catch((error: unknown) => failures.push(error));
      }
    }
    await this.closeReservations();
    if (failures.length > 0) throw failures[0];
  }

  private async compact(ino: number): Promise<void> {
    for (let offset = 0; ;) {
      const { runs, replication } = await this.scheduler.run('read', (namespace) => plan(namespace, ino, offset));
      if (runs.length === 0) return;
      const { first } = await this.reservations.reserveKeys(CLIENT_ID, runs.length);
      const rewritten: [Run, Extent][] = [];
      for (const [index, run] of runs.entries()) {
        rewritten.push([run, await this.rewrite(run, first + index, replication)]);
        offset = run.end;
      }
      await this.scheduler.run(
        'change',
        (namespace) => swapIn(namespace, ino, rewritten),
        (_, namespace) => void notifyHolders(this.leases, namespace),
      );
      await this.reservations.close(CLIENT_ID, first);
    }
  }

  private async rewrite({ offset, end, extents }: Run, key: number, replication: string): Promise<Extent> {
    const data = Buffer.allocUnsafe(end - offset);
    const into = (extent: Extent): Buffer => data.subarray(extent.offset - offset, endOf(extent) - offset);
    await Promise.all(extents.map((extent) => this.blobs.read(extent, extent.blobOffset, into(extent))));
    const cookie = newCookie();
    const wrappedKey = extents.find((extent) => extent.wrappedKey)?.wrappedKey;
    const volume = await this.blobs.write({ key, cookie, data }, { replication, wrappedKey });
    return { offset, length: data.length, key, volume, cookie, blobOffset: 0, blobSize: data.length, wrappedKey };
  }

  /** Those that a crash or a failure left open. */
  private async closeReservations(): Promise<void> {
    const record = await this.scheduler.run('session', ({ transaction }) => transaction.get(CLIENTS, CLIENT_ID));
    for (const { keys } of record?.reservations ?? []) await this.reservations.close(CLIENT_ID, keys?.first ?? 0);
  }
}

/** Takes the file off the queue when nothing is left to do. */
async function plan(namespace: Namespace, ino: number, offset: number): Promise<Plan> {
  const inode = await namespace.inode(ino);
  const isReadable = inode && inode.nlink > 0 && !isUnderCustomerKey(inode.wrappedKey);
  const runs = isReadable ? findRuns(await namespace.extents.load(inode), offset) : [];
  if (runs.length === 0) namespace.transaction.delete(FRAGMENTED, numberKey(ino));
  return { runs, replication: inode?.replication ?? '' };
}

function findRuns(map: ExtentMap, offset: number): Run[] {
  const runs: Run[] = [];
  let run: Run | undefined;
  function close(): void {
    if (run && (run.extents.length > 1 || run.extents.some(isWasteful))) runs.push(run);
    run = undefined;
  }
  for (let next = map.from(offset); next && runs.length < RUNS_PER_ROUND; next = map.from(endOf(next))) {
    if (run && (next.offset !== run.end || endOf(next) - run.offset > RUN_BYTES)) close();
    if (next.length >= SMALL_EXTENT_BYTES && !isWasteful(next)) continue;
    run ??= { offset: next.offset, end: next.offset, extents: [] };
    run.extents.push(next);
    run.end = endOf(next);
  }
  close();
  return runs;
}

async function swapIn(namespace: Namespace, ino: number, rewritten: [Run, Extent][]): Promise<void> {
  const inode = await namespace.inode(ino);
  if (!inode) return;
  const map = await namespace.extents.load(inode);
  const edits = rewritten.filter(([run]) => isUnchanged(map, run)).map(([, extent]) => extent);
  if (edits.length > 0) await namespace.rearrange(inode, edits);
  await namespace.finish(CLIENT_ID, (await namespace.transaction.get(CLIENTS, CLIENT_ID))?.reservations ?? []);
}

function isUnchanged(map: ExtentMap, run: Run): boolean {
  const describe = (extents: Extent[]): string => extents.map((e) => [e.offset, e.length, e.key, e.blobOffset]).join();
  return describe(map.slice(run.offset, run.end)) === describe(run.extents);
}
