/** A volume that is one whole file on this server. It stamps each record, and swaps in the file that a vacuum builds. */
import { BulkError, Status } from '../../../client/blobs/bulk-protocol.js';
import type { Blocks } from '../../../core/blob-blocks.js';
import type { Logger } from '../../../core/log.js';
import type { Stamp, VolumeReport } from '../../../proto/generated/volume.js';
import { readBlob, readHeader, type StoredRecord } from './read-blob.js';
import { encodeRecordHead, RecordKind, recordBytesFor, type RecordHeader } from './record.js';
import { VacuumCopy } from './vacuum-copy.js';
import { VolumeFile } from './volume-file.js';
import { VOLUME_HEADER_BYTES } from './volume-header.js';
import type { BlobName, BlobRange, Volume } from './volume.js';

export class PlainVolume implements Volume {
  readonly id: number;
  private issued: Stamp;
  /** Set while a vacuum swaps the file. Records wait for it. */
  private swapping: Promise<unknown> | undefined;

  constructor(
    private file: VolumeFile,
    /** The disk's own bound on a volume's size, which may be below the one in the header. */
    private readonly diskLimitBytes: () => number,
    private readonly log: Logger,
  ) {
    this.id = file.header.id;
    this.issued = file.lastStamp;
  }

  get diskBytes(): number {
    return this.file.sizeBytes + this.file.indexFileBytes;
  }

  report(): VolumeReport {
    const { header, index, failure, sizeBytes, garbageBytes, lastStamp } = this.file;
    return {
      id: this.id,
      volumeClass: header.volumeClass,
      sizeBytes,
      garbageBytes,
      blobCount: index.count,
      roomBytes: failure ? 0 : this.roomBytes(),
      highestKey: index.highestKey,
      lastStamp,
      problem: failure ? `takes no writes until its server restarts, as the disk failed: ${failure.message}` : '',
    };
  }

  read(range: BlobRange, room: Buffer): Promise<Blocks> {
    const record = this.find(range.key);
    if (record === undefined) return Promise.reject(new BulkError(Status.Missing, 'no such blob'));
    return this.file.reading(() => readBlob(record, range, room));
  }

  write(name: BlobName, blocks: Blocks): Promise<void> {
    if (this.swapping) return this.swapping.then(() => this.write(name, blocks));
    // An empty volume takes a blob of any size, or a blob above the limit would fit nowhere.
    if (recordBytesFor(blocks.data.length) > this.roomBytes() && this.file.sizeBytes > VOLUME_HEADER_BYTES) {
      return Promise.reject(new BulkError(Status.Full, `volume ${this.id} is full`));
    }
    return this.append(RecordKind.Blob, name, blocks);
  }

  async delete(name: BlobName): Promise<void> {
    const record = this.find(name.key);
    if (record === undefined) return;
    const header = await this.headerOf(record);
    // A damaged header has no cookie to compare, and must not make its blob undeletable.
    if (header !== undefined && header.cookie !== name.cookie) return;
    while (this.swapping) await this.swapping;
    await this.append(RecordKind.Tombstone, name);
  }

  async list(firstKey: number, endKey: number, limit: number): Promise<BlobName[]> {
    const names: BlobName[] = [];
    for (const key of this.file.index.keysBetween(firstKey, endKey)) {
      const record = this.find(key);
      if (record) names.push({ key, cookie: (await this.headerOf(record))?.cookie ?? 0 });
      if (names.length === limit) break;
    }
    return names;
  }

  async vacuum(signal: AbortSignal): Promise<number> {
    const old = this.file;
    const draft = await VolumeFile.draft(old.stem, { ...old.header, vacuumedThrough: old.lastStamp }, this.log);
    try {
      const copy = new VacuumCopy(old, draft, signal);
      await copy.copyLive();
      const swapped = this.swap(copy, draft);
      this.swapping = swapped.catch(() => undefined).then(() => (this.swapping = undefined));
      await swapped;
    } catch (error) {
      await draft.discard();
      throw error;
    } finally {
      old.onCommit = undefined;
    }
    const reclaimedBytes = old.sizeBytes - draft.sizeBytes;
    await old.close();
    return Math.max(0, reclaimedBytes);
  }

  close(): Promise<void> {
    return this.file.close();
  }

  private async swap(copy: VacuumCopy, draft: VolumeFile): Promise<void> {
    // The old index file must be at rest too, or a late batch would land in the one that takes its name.
    await this.file.checkpoint();
    await copy.copyChanges();
    await draft.publish();
    this.file = draft;
  }

  private roomBytes(): number {
    return Math.max(0, Math.min(this.file.header.sizeLimitBytes, this.diskLimitBytes()) - this.file.sizeBytes);
  }

  private find(key: number): StoredRecord | undefined {
    const { index, source, header } = this.file;
    const place = index.get(key);
    return place && { offset: place.offset, recordBytes: place.recordBytes, source, salt: header.salt };
  }

  /** Call it in the same turn as {@link find}, so that both see the same file. */
  private headerOf(record: StoredRecord): Promise<RecordHeader | undefined> {
    return this.file.reading(() => readHeader(record));
  }

  private append(kind: RecordKind, { key, cookie }: BlobName, blocks?: Blocks): Promise<void> {
    const stamp = (this.issued = { epoch: this.issued.epoch, sequence: this.issued.sequence + 1 });
    const header: RecordHeader = {
      kind,
      key,
      cookie,
      bodyBytes: blocks?.data.length ?? 0,
      metadataBytes: 0,
      flags: 0,
      epoch: stamp.epoch,
      sequence: stamp.sequence,
      writtenAtSeconds: Math.floor(Date.now() / 1000),
    };
    return this.file.append({ kind, key, stamp, head: encodeRecordHead(header, blocks?.sums), rest: blocks?.data });
  }
}
