// Sends the journal to the cluster: always a prefix, one batch at a time, blobs before the metadata that names them.
// A failure drops nothing. The records stay, and are tried again.

import type { BlobStore } from '../../client/blobs/blob-store.js';
import { LinkLostError } from '../../client/metadata/filer-link.js';
import type { FilerSession } from '../../client/metadata/filer-session.js';
import type { KeyAllocator } from '../../client/metadata/key-allocator.js';
import { FsError, toError } from '../../core/errors.js';
import type { Logger } from '../../core/log.js';
import { Mutex } from '../../core/mutex.js';
import { copyOf } from '../../core/namespace/inodes.js';
import { MiB } from '../../core/units.js';
import type { Extent, Mutation } from '../../proto/generated/namespace.js';
import type { MetadataCache } from '../cache/metadata-cache.js';
import { coalesce } from './coalesce.js';
import { extentsIn, type Journal, type JournalRecord } from './journal.js';

/** How long a change waits for others to share its batch, when nobody waits for it. */
const LINGER_MS = 50;
const RETRY_MS = 1000;
const BATCH = { records: 4096, dataBytes: 16 * MiB, metadataBytes: 8 * MiB };
const EXTENT_BYTES = 48;

interface Waiter {
  readonly sequence: number;
  readonly resolve: () => void;
  /** Absent for one that waits however long it takes. */
  readonly reject?: (error: Error) => void;
}

export interface ShipperParts {
  readonly journal: Journal;
  readonly session: FilerSession;
  readonly blobs: BlobStore;
  readonly keys: KeyAllocator;
  readonly cache: MetadataCache;
  readonly patienceMs: number;
  readonly log: Logger;
}

export class Shipper {
  /** Why the last batch failed. */
  failure: Error | undefined;
  private readonly mutex = new Mutex();
  private readonly waiters = new Set<Waiter>();
  private timer: NodeJS.Timeout | undefined;
  private running = false;
  private stopped = false;
  /** Counts streams: a batch that was fixed on one must not go out on the next. */
  private epoch = 0;

  constructor(private readonly parts: ShipperParts) {}

  /** The journal has grown. */
  schedule(delayMs = LINGER_MS): void {
    if (!this.running && !this.stopped) this.timer ??= setTimeout(() => void this.run(), delayMs);
  }

  whenShipped(sequence: number): Promise<void> {
    return new Promise((resolve) => this.wait({ sequence, resolve }));
  }

  /** Resolves once the journal is durable in the cluster up to `sequence`. Fails if that fails, or takes too long. */
  async flush(sequence = this.parts.journal.lastSequence): Promise<void> {
    const { journal, patienceMs, session } = this.parts;
    let timer: NodeJS.Timeout | undefined;
    let waiter: Waiter | undefined;
    try {
      await new Promise<void>((resolve, reject) => {
        if (!this.wait((waiter = { sequence, resolve, reject }))) return;
        let progress = journal.shippedSequence;
        timer = setInterval(() => {
          const cause = (this.failure ?? session.failure)?.message ?? 'the cluster does not answer';
          if (progress === journal.shippedSequence) reject(new FsError('EIO', `cannot ship the journal: ${cause}`));
          progress = journal.shippedSequence;
        }, patienceMs);
      });
    } finally {
      clearInterval(timer);
      if (waiter) this.waiters.delete(waiter);
    }
  }

  /** On a new stream, before any other call: ships all that the filer does not have. */
  async replay(watermark: number): Promise<void> {
    const { epoch } = this;
    this.parts.journal.cutAtGap(watermark);
    await this.mutex.run(() => Promise.resolve(this.shipped(watermark)));
    while (this.parts.journal.records.length > 0) await this.ship(epoch);
  }

  disconnected(): void {
    this.epoch++;
  }

  stop(): void {
    this.stopped = true;
    this.epoch++;
    clearTimeout(this.timer);
    for (const { reject } of this.waiters) reject?.(new FsError('EIO', 'the mount is closing'));
  }

  /** Returns whether there is anything to wait for. */
  private wait(waiter: Waiter): boolean {
    if (waiter.sequence <= this.parts.journal.shippedSequence) {
      waiter.resolve();
      return false;
    }
    this.waiters.add(waiter);
    void this.run();
    return true;
  }

  /** Without a connection it does nothing: the replay on the next one ships everything. */
  private async run(): Promise<void> {
    const { journal, session } = this.parts;
    if (this.running) return;
    this.running = true;
    clearTimeout(this.timer);
    this.timer = undefined;
    let delayMs = LINGER_MS;
    try {
      do {
        if (session.ready) await this.ship(this.epoch);
      } while (session.ready && journal.records.length > (this.waiters.size > 0 ? 0 : BATCH.records));
    } catch (error) {
      if (!(error instanceof LinkLostError)) delayMs = RETRY_MS;
    }
    this.running = false;
    if (journal.records.length > 0) this.schedule(delayMs);
  }

  private ship(epoch: number): Promise<void> {
    return this.mutex.run(async () => {
      try {
        await this.shipBatch(epoch);
        this.failure = undefined;
      } catch (error) {
        if (!(error instanceof LinkLostError) && !this.stopped) this.failed(toError(error));
        throw error;
      }
    });
  }

  private async shipBatch(epoch: number): Promise<void> {
    const checkStream = (): void => {
      if (epoch !== this.epoch) throw new LinkLostError('', { cause: new Error('the stream ended') });
    };
    checkStream();
    const records = nextBatch(this.parts.journal.records);
    const first = records[0]?.sequence;
    const through = records.at(-1)?.sequence;
    if (first === undefined || through === undefined) return;
    const mutations = await this.storeBlobs(records, coalesce(records));
    checkStream();
    await this.parts.session.callOnce({ $case: 'ship', value: { first, through, mutations } });
    if (this.stopped) return;
    this.shipped(through);
    this.deleteUnnamed(records, mutations);
  }

  /** Frees the uploads of a file that came and went in one batch. Closing their reservation would too, but much later. */
  private deleteUnnamed(records: readonly JournalRecord[], mutations: Mutation[]): void {
    const uploaded = records.flatMap(({ mutation }) => extentsIn(mutation).filter(({ volume }) => volume !== 0));
    if (uploaded.length === 0) return;
    const named = keysIn(mutations);
    const unnamed = new Map(uploaded.filter(({ key }) => !named.has(key)).map((extent) => [extent.key, extent]));
    if (unnamed.size > 0) this.parts.blobs.delete([...unnamed.values()]).catch(() => {});
  }

  /** Stores the journal's blobs that `mutations` still name, and returns the mutations with their volumes. */
  private async storeBlobs(records: readonly JournalRecord[], mutations: Mutation[]): Promise<Mutation[]> {
    const named = keysIn(mutations);
    const volumes = new Map<number, number>();
    const stores = records.map(async ({ blob, mutation: { change } }) => {
      if (!blob || !named.has(blob.key)) return;
      const { key, cookie, data } = blob;
      const replication = change?.$case === 'write' ? change.value.replication : undefined;
      blob.volume ||= await this.parts.blobs.write({ key, cookie, data: data.segment.read(data) }, { replication });
      volumes.set(key, blob.volume);
    });
    for (const result of await Promise.allSettled(stores)) if (result.status === 'rejected') throw result.reason;
    return mutations.map((mutation) => withVolumes(mutation, volumes));
  }

  private shipped(through: number): void {
    const { journal, cache, keys } = this.parts;
    for (const { mutation, blob, effects } of journal.trim(through)) {
      const ino = effects?.inodes[0]?.ino;
      if (!effects || ino === undefined) continue;
      if (blob?.volume) cache.place(ino, effects.edits, blob.key, blob.volume);
      for (const key of new Set(extentsIn(mutation).map((extent) => extent.key))) keys.settle(key);
    }
    for (const waiter of this.waiters) {
      if (waiter.sequence > through) continue;
      this.waiters.delete(waiter);
      waiter.resolve();
    }
  }

  private failed(error: Error): void {
    if (error.message !== this.failure?.message) {
      this.parts.log.error(`cannot ship the journal, which keeps the changes: ${error.message}`);
    }
    this.failure = error;
    for (const { reject } of this.waiters) reject?.(error);
  }
}

function keysIn(mutations: Mutation[]): Set<number> {
  return new Set(mutations.flatMap((mutation) => extentsIn(mutation).map(({ key }) => key)));
}

function nextBatch(records: readonly JournalRecord[]): JournalRecord[] {
  const batch: JournalRecord[] = [];
  let dataBytes = 0;
  let metadataBytes = 0;
  for (const record of records) {
    if (batch.length === BATCH.records || dataBytes > BATCH.dataBytes || metadataBytes > BATCH.metadataBytes) break;
    const { mutation, blob, effects } = record;
    batch.push(record);
    dataBytes += blob?.data.length ?? 0;
    metadataBytes += extentsIn(mutation).length * EXTENT_BYTES;
    if (mutation.change?.$case === 'setXattr') metadataBytes += mutation.change.value.value?.length ?? 0;
    if (mutation.change?.$case !== 'create') continue;
    metadataBytes += mutation.change.value.target.length;
    for (const { value } of effects?.inodes[0]?.xattrs ?? []) metadataBytes += value.length;
  }
  return batch;
}

function withVolumes(mutation: Mutation, volumes: ReadonlyMap<number, number>): Mutation {
  const { change, timeNs } = mutation;
  const place = (extents: Extent[]): Extent[] =>
    extents.map((extent) => (extent.volume === 0 ? { ...extent, volume: volumes.get(extent.key) ?? 0 } : extent));
  if (change?.$case === 'write') {
    return { timeNs, change: { ...change, value: { ...change.value, extents: place(change.value.extents) } } };
  }
  if (change?.$case !== 'put' || !change.value.inode) return mutation;
  const inode = copyOf(change.value.inode);
  inode.extents = place(inode.extents);
  return { timeNs, change: { ...change, value: { ...change.value, inode } } };
}
