// The changes that this mount has acknowledged and the filer has not, in order. Records leave only from the front.

import { mkdirSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { messageOf } from '../../core/errors.js';
import type { Logger } from '../../core/log.js';
import type { Effects } from '../../core/namespace/effects.js';
import { MiB } from '../../core/units.js';
import type { Extent, Mutation } from '../../proto/generated/namespace.js';
import { JournalSegment, type StoredData, type StoredRecord } from './journal-segment.js';

/** Small enough that most are deleted before the kernel writes them to disk. */
const SEGMENT_BYTES = 8 * MiB;
const SEGMENT_NAME = /^\d{16}\.log$/;
/** Each record also pins its inodes in memory. An extent counts as an eighth of one. */
const MAX_RECORDS = 32_768;

/** The last bytes written to a file, which the journal holds until the shipper stores them. */
export interface JournalBlob {
  readonly key: number;
  readonly cookie: number;
  readonly data: StoredData;
  /** 0 until it is stored. */
  volume: number;
}

export interface JournalRecord {
  readonly sequence: number;
  readonly mutation: Mutation;
  readonly blob: JournalBlob | undefined;
  /** Known only for the records of this process. */
  readonly effects: Effects | undefined;
}

export function extentsIn({ change }: Mutation): readonly Extent[] {
  if (change?.$case === 'put') return change.value.inode?.extents ?? [];
  return change?.$case === 'write' ? change.value.extents : [];
}

function weightOf({ mutation }: JournalRecord): number {
  return 1 + extentsIn(mutation).length / 8;
}

export class Journal {
  lastSequence = 0;
  shippedSequence = 0;
  /** File data that is not shipped. */
  dataBytes = 0;
  private readonly segments: JournalSegment[] = [];
  /** The one that takes appends. A recovered segment never does. */
  private current: JournalSegment | undefined;
  private readonly queue: JournalRecord[] = [];
  private weight = 0;
  private readonly blobs = new Map<number, JournalBlob>();
  private readonly segmentBytes: number;
  /** The recovered segments that do not go on from the one before, by their first sequence number. */
  private readonly gaps = new Map<number, JournalSegment>();

  constructor(
    private readonly directory: string,
    private readonly capBytes: number,
    private readonly log: Logger,
  ) {
    this.segmentBytes = Math.min(SEGMENT_BYTES, capBytes / 4);
    mkdirSync(directory, { recursive: true, mode: 0o700 });
    for (const name of readdirSync(directory).sort()) {
      if (!SEGMENT_NAME.test(name)) continue;
      const { segment, records } = JournalSegment.recover(join(directory, name), log);
      const first = records[0]?.sequence;
      if (first && this.segments.length > 0 && first > this.lastSequence + 1) this.gaps.set(first, segment);
      this.segments.push(segment);
      for (const record of records) this.enqueue(record, undefined);
    }
  }

  get records(): readonly JournalRecord[] {
    return this.queue;
  }

  /** On disk. */
  get sizeBytes(): number {
    return this.segments.reduce((sum, segment) => sum + segment.sizeBytes, 0);
  }

  /** An empty journal takes any record, so that waiting for room always ends. */
  hasRoomFor(dataBytes: number): boolean {
    return this.queue.length === 0 || (this.weight < MAX_RECORDS && this.sizeBytes + dataBytes < this.capBytes);
  }

  /** `data` is the blob of the mutation's extents that have no volume. Returns the record's sequence number. */
  append(mutation: Mutation, effects: Effects, data?: Buffer): number {
    const sequence = this.lastSequence + 1;
    if (!this.current || this.current.sizeBytes >= this.segmentBytes) {
      if (this.current?.lastSequence === 0) this.segments.pop()?.delete();
      this.current = undefined;
      this.current = JournalSegment.create(join(this.directory, `${String(sequence).padStart(16, '0')}.log`));
      this.segments.push(this.current);
    }
    this.enqueue(this.current.append(sequence, mutation, data), effects);
    return sequence;
  }

  /** The verified bytes of a blob, if the journal holds it. */
  readBlob(key: number): Buffer | undefined {
    const data = this.blobs.get(key)?.data;
    return data?.segment.read(data);
  }

  /**
   * A power cut can take the end of one segment and spare the next. What follows the lost records is set aside: a rename
   * without the write before it would put an empty file in place of a durable one. Call before the first shipment.
   */
  cutAtGap(watermark: number): void {
    const gap = [...this.gaps].find(([first]) => first > watermark + 1);
    this.gaps.clear();
    if (!gap) return;
    const [first, segment] = gap;
    const cut = this.queue.splice(this.queue.findIndex(({ sequence }) => sequence >= first));
    for (const record of cut) this.forget(record);
    this.lastSequence = this.queue.at(-1)?.sequence ?? 0;
    // From the back, so that a crash meanwhile leaves the gap to be found again.
    const later = this.segments.splice(this.segments.indexOf(segment)).reverse();
    const keptIn = later.map((one) => one.setAside());
    this.log.error(
      { records: cut.length, keptIn },
      'the journal has lost records, so those after them are not replayed',
    );
  }

  /** Drops the records that the filer has applied, and returns them. */
  trim(through: number): JournalRecord[] {
    const kept = this.queue.findIndex((record) => record.sequence > through);
    const dropped = this.queue.splice(0, kept < 0 ? this.queue.length : kept);
    for (const record of dropped) this.forget(record);
    this.shippedSequence = Math.max(this.shippedSequence, through);
    this.lastSequence = Math.max(this.lastSequence, through);
    while (this.segments[0] && this.segments[0].lastSequence <= through) {
      if (this.segments[0] === this.current) this.current = undefined;
      try {
        this.segments.shift()?.delete();
      } catch (error) {
        // The watermark keeps its records from being applied again.
        this.log.warn(`cannot delete a journal file that is shipped: ${messageOf(error)}`);
      }
    }
    return dropped;
  }

  close(): void {
    for (const segment of this.segments.splice(0)) segment.close();
    this.current = undefined;
  }

  private forget(record: JournalRecord): void {
    this.weight -= weightOf(record);
    this.dataBytes -= record.blob?.data.length ?? 0;
    if (record.blob) this.blobs.delete(record.blob.key);
  }

  private enqueue({ sequence, mutation, data }: StoredRecord, effects: Effects | undefined): void {
    const extent = data && extentsIn(mutation).find(({ key, volume }) => key !== 0 && volume === 0);
    const blob = extent && { key: extent.key, cookie: extent.cookie, data, volume: 0 };
    if (blob) this.blobs.set(blob.key, blob);
    const record = { sequence, mutation, blob, effects };
    this.queue.push(record);
    this.weight += weightOf(record);
    this.dataBytes += blob?.data.length ?? 0;
    this.lastSequence = sequence;
  }
}
