/**
 * A vacuum's new file: the live records of the old one, then every record that the old one commits meanwhile. Records
 * are copied byte for byte, so stamps and checksums carry over, and damage is neither spread nor hidden.
 */
import { MiB } from '../../../core/units.js';
import type { IndexEntry } from './index-file.js';
import { decodeRecordHeader, maskOf, RecordKind, toggleMask } from './record.js';
import type { VolumeFile } from './volume-file.js';

const STEP = { bytes: 8 * MiB, records: 8192 };
/** Catching up could last for ever under heavy writing, so after this many rounds the writers wait for the rest. */
const CATCH_UP_ROUNDS = 3;

export class VacuumCopy {
  private changes: IndexEntry[] = [];
  private memory = Buffer.alloc(0);

  constructor(
    private readonly from: VolumeFile,
    private readonly to: VolumeFile,
    private readonly signal: AbortSignal,
  ) {}

  /** Does nearly all of the work, while writes and deletes go on. */
  async copyLive(): Promise<void> {
    const keys = this.from.index.keysByOffset();
    const snapshotEnd = this.from.committedBytes;
    this.from.onCommit = (entry) => this.changes.push(entry);
    await this.copy(this.unchangedEntries(keys, snapshotEnd));
    for (let round = 0; round < CATCH_UP_ROUNDS; round++) await this.copyChanges();
  }

  /** Once the old file is drained and takes no more records, this makes the copy complete. */
  copyChanges(): Promise<void> {
    const { changes } = this;
    this.changes = [];
    return this.copy(changes);
  }

  /** A key that was deleted or written again since the snapshot is among the changes. */
  private *unchangedEntries(keys: Float64Array, snapshotEnd: number): Iterable<IndexEntry> {
    for (const key of keys) {
      const place = this.from.index.get(key);
      if (place && place.offset < snapshotEnd) yield { kind: RecordKind.Blob, key, ...place };
    }
  }

  private async copy(entries: Iterable<IndexEntry>): Promise<void> {
    let step: IndexEntry[] = [];
    let stepBytes = 0;
    for (const entry of entries) {
      step.push(entry);
      stepBytes += entry.recordBytes;
      if (stepBytes < STEP.bytes && step.length < STEP.records) continue;
      await this.copyStep(step, stepBytes);
      [step, stepBytes] = [[], 0];
    }
    if (step.length > 0) await this.copyStep(step, stepBytes);
  }

  private async copyStep(entries: IndexEntry[], bytes: number): Promise<void> {
    this.signal.throwIfAborted();
    if (this.memory.length < bytes) this.memory = Buffer.allocUnsafeSlow(bytes);
    const records = [];
    let used = 0;
    for (const { kind, key, offset, recordBytes } of entries) {
      const head = this.memory.subarray(used, (used += recordBytes));
      await this.from.source.read(head, offset);
      toggleMask(head, maskOf(this.from.header.salt, offset));
      records.push({ kind, key, head, stamp: decodeRecordHeader(head, 0) ?? this.to.lastStamp });
    }
    await Promise.all(records.map((record) => this.to.append(record)));
  }
}
