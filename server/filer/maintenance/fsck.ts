// Checks a namespace that is in use: a snapshot against itself, then against what the volumes hold afterwards.
//
// A blob is an orphan only if its key lies in a range that this namespace reserved and had closed by the snapshot, and
// nothing named it then. The filer refuses such a blob for ever, so no upload or journal can come to need it. Keys
// that the master gave to anyone else lie in no such range.

import type { BlobId, BlobStore } from '../../../client/blobs/blob-store.js';
import { messageOf, OperatorError } from '../../../core/errors.js';
import { ROOT_INO } from '../../../core/namespace/inodes.js';
import type { DumpPart } from '../../../proto/generated/maintenance.js';
import type { Pair } from '../../../proto/generated/master.js';
import type { Extent } from '../../../proto/generated/namespace.js';
import type { Row } from '../../common/store/store.js';
import { mismatchOf } from '../pairing.js';
import { EXTENTS, INODES, numberAt, PARTS } from '../storage/tables.js';
import { Audit, type Finding } from './audit.js';
import { checkHeader } from './import.js';

const MAX_LISTED_FINDINGS = 1000;
/** A range holds at most 65,536 keys. */
const RANGES_PER_LISTING = 16;

export interface FsckOptions {
  /** Takes a new snapshot each time. */
  readonly dump: () => AsyncIterable<DumpPart>;
  readonly master: Pair;
  readonly blobs: Pick<BlobStore, 'list' | 'delete'>;
  readonly removeOrphans: boolean;
}

export interface FsckReport {
  inodes: number;
  blobs: number;
  /** Stored under keys that this namespace did not reserve, as through the HTTP API. They are left alone. */
  foreignBlobs: number;
  orphanBlobs: number;
  removedBlobs: number;
  findingCount: number;
  /** The first thousand. */
  readonly findings: Finding[];
}

export function fsck(options: FsckOptions): Promise<FsckReport> {
  return new Fsck(options).run();
}

class Fsck {
  private readonly audit = new Audit((finding) => this.find(finding));
  private readonly report: FsckReport = {
    inodes: 0,
    blobs: 0,
    foreignBlobs: 0,
    orphanBlobs: 0,
    removedBlobs: 0,
    findingCount: 0,
    findings: [],
  };

  constructor(private readonly options: FsckOptions) {}

  async run(): Promise<FsckReport> {
    const { audit, report, options } = this;
    await this.eachRow((row) => audit.visit(row));
    audit.finish();
    const mismatch = mismatchOf(audit.superblock, options.master);
    if (mismatch) throw new OperatorError(`the filer and the master do not belong together: ${mismatch.message}`);
    Object.assign(report, { inodes: audit.inodes.length, blobs: audit.blobs.length });
    const isSound = report.findingCount === 0;
    if (await this.checkVolumes(options.removeOrphans && isSound)) await this.findMissing();
    const left = report.orphanBlobs - report.removedBlobs;
    const mend = isSound ? '--remove-orphans deletes them' : 'they stay while the namespace has faults';
    if (left > 0) this.find({ kind: 'orphan-blobs', message: `${left} stored blobs belong to no file: ${mend}` });
    await this.addPaths();
    return report;
  }

  private find(finding: Finding): void {
    if (this.report.findingCount++ < MAX_LISTED_FINDINGS) this.report.findings.push(finding);
  }

  private async eachRow(visit: (row: Row) => void): Promise<void> {
    for await (const part of this.options.dump()) {
      if (part.body?.$case === 'header') checkHeader(part);
      if (part.body?.$case !== 'rows') continue;
      const { keys, values } = part.body.value;
      values.forEach((value, index) => visit([keys[index]?.toString('latin1') ?? '', value]));
    }
  }

  /** Resolves with whether every volume answered. */
  private async checkVolumes(removeOrphans: boolean): Promise<boolean> {
    const { keyRanges } = this.audit;
    const { blobs } = this.options;
    try {
      for (let row = RANGES_PER_LISTING, firstKey = 0; firstKey < Infinity; row += RANGES_PER_LISTING) {
        const endKey = row < keyRanges.length ? keyRanges.get(row, 'key') : Infinity;
        const orphans = (await blobs.list(firstKey, endKey)).filter((blob) => this.classify(blob) === 'orphan');
        this.report.orphanBlobs += orphans.length;
        if (removeOrphans) await blobs.delete(orphans);
        if (removeOrphans) this.report.removedBlobs += orphans.length;
        firstKey = endKey;
      }
      return true;
    } catch (error) {
      this.find({ kind: 'volumes-unchecked', message: `the volumes were not all checked: ${messageOf(error)}` });
      return false;
    }
  }

  private classify({ key, volume }: BlobId): 'orphan' | 'kept' {
    const { blobs, keyRanges, openRanges, queuedKeys } = this.audit;
    const row = blobs.find(key);
    if (row !== undefined && blobs.get(row, 'volume') === volume) {
      blobs.add(row, 'stored', 1);
      return 'kept';
    }
    const range = keyRanges.floor(key);
    if (range < 0 || key >= keyRanges.get(range, 'key') + keyRanges.get(range, 'count')) {
      this.report.foreignBlobs++;
      return 'kept';
    }
    // A stray copy of a live blob, left by a write that was sent twice, may be all that there is of it.
    return row !== undefined || openRanges.has(keyRanges.get(range, 'key')) || queuedKeys.has(key) ? 'kept' : 'orphan';
  }

  /** A blob may have been deleted since the snapshot, so it is missing only if a later one still points into it. */
  private async findMissing(): Promise<void> {
    const { blobs } = this.audit;
    let isAnyAbsent = false;
    for (let row = 0; row < blobs.length; row++) isAnyAbsent ||= blobs.get(row, 'stored') === 0;
    if (!isAnyAbsent) return;
    const check = (ino: number | undefined, extents: readonly Extent[]): void => {
      for (const { key, volume, offset, length } of extents) {
        const row = blobs.find(key);
        if (row === undefined || blobs.get(row, 'stored') > 0) continue;
        const where = `${length} bytes at offset ${offset}${ino === undefined ? " of an upload's part" : ''}`;
        this.find({ kind: 'missing-blob', ino, message: `${where} are lost: volume ${volume} holds no blob ${key}` });
      }
    };
    await this.eachRow(([key, bytes]) => {
      try {
        if (key.startsWith(INODES.prefix)) check(numberAt(key.slice(1)), INODES.codec.decode(bytes).extents);
        if (key.startsWith(EXTENTS.prefix)) check(numberAt(key.slice(1)), [EXTENTS.codec.decode(bytes)]);
        if (key.startsWith(PARTS.prefix)) check(undefined, PARTS.codec.decode(bytes).extents);
      } catch {
        // The audit has reported the record.
      }
    });
  }

  /** The inode and its ancestors, from the top, or nothing if they do not lead to the root. */
  private lineOf(ino: number): number[] | undefined {
    const { inodes } = this.audit;
    const line = new Set<number>();
    while (ino !== ROOT_INO) {
      const row = inodes.find(ino);
      if (row === undefined || line.has(ino)) return undefined;
      line.add(ino);
      ino = inodes.get(row, 'parent');
    }
    return [...line].reverse();
  }

  private async addPaths(): Promise<void> {
    const { findings } = this.report;
    const lines = findings.map(({ ino }) => (ino === undefined ? undefined : this.lineOf(ino)));
    const names = new Map(lines.flatMap((line) => line ?? []).map((ino) => [ino, '?']));
    if (names.size > 0) {
      await this.eachRow(([key, bytes]) => {
        const ino = key.startsWith(INODES.prefix) ? numberAt(key.slice(1)) : 0;
        if (names.has(ino)) names.set(ino, INODES.codec.decode(bytes).name.toString());
      });
    }
    findings.forEach((finding, index) => {
      const line = lines[index];
      if (line) finding.path = `/${line.map((ino) => names.get(ino)).join('/')}`;
    });
  }
}
