// One file of the journal. docs/formats.md gives its layout.
//
// Its I/O is synchronous: a record is in the page cache, and so safe from the death of this process, before the call
// that made it returns.

import {
  closeSync,
  fstatSync,
  ftruncateSync,
  openSync,
  readSync,
  renameSync,
  unlinkSync,
  writeFileSync,
  writevSync,
} from 'node:fs';
import { FsError, OperatorError } from '../../core/errors.js';
import type { Logger } from '../../core/log.js';
import { crc32c } from '../../native/index.js';
import { Mutation } from '../../proto/generated/namespace.js';

const MAGIC = 'SFSJRNL\0';
const VERSION = 1;
const FILE_HEADER_BYTES = 12;
/** Offsets in a record's header. The checksum covers the rest of the header and the mutation. */
const AT = { checksum: 0, mutationBytes: 4, dataBytes: 8, dataChecksum: 12, sequence: 16, end: 24 };
const NO_DATA = Buffer.alloc(0);

/** Where a record's file data lies. */
export interface StoredData {
  readonly segment: JournalSegment;
  readonly position: number;
  readonly length: number;
  readonly checksum: number;
}

export interface StoredRecord {
  readonly sequence: number;
  readonly mutation: Mutation;
  readonly data: StoredData | undefined;
}

export class JournalSegment {
  lastSequence = 0;

  private constructor(
    private readonly path: string,
    private readonly fd: number,
    public sizeBytes: number,
  ) {}

  static create(path: string): JournalSegment {
    const segment = new JournalSegment(path, openSync(path, 'w+', 0o600), 0);
    const header = Buffer.alloc(FILE_HEADER_BYTES);
    header.writeUInt32LE(VERSION, header.write(MAGIC));
    try {
      segment.write([header]);
    } catch (error) {
      segment.delete();
      throw error;
    }
    return segment;
  }

  /** Reads the whole records, and cuts off what follows them. What is cut is kept beside the file. */
  static recover(path: string, log: Logger): { segment: JournalSegment; records: StoredRecord[] } {
    const fd = openSync(path, 'r+');
    const segment = new JournalSegment(path, fd, fstatSync(fd).size);
    const bytes = segment.readAt(0, segment.sizeBytes);
    const records: StoredRecord[] = [];
    let end = 0;
    if (bytes.length >= FILE_HEADER_BYTES && bytes.toString('latin1', 0, MAGIC.length) === MAGIC) {
      const version = bytes.readUInt32LE(MAGIC.length);
      if (version !== VERSION) {
        segment.close();
        throw new OperatorError(
          `${path} has journal format version ${version}, and this sfs reads version ${VERSION}: use the sfs that wrote it`,
        );
      }
      end = segment.parse(bytes, records);
    }
    if (end < bytes.length) {
      const keptIn = `${path}.cut`;
      writeFileSync(keptIn, bytes.subarray(end), { mode: 0o600 });
      ftruncateSync(fd, (segment.sizeBytes = end));
      log.warn({ journal: path, cutBytes: bytes.length - end, keptIn }, 'cut a torn tail off the journal');
    }
    return { segment, records };
  }

  /** A failure leaves the file as it was. */
  append(sequence: number, mutation: Mutation, data: Buffer = NO_DATA): StoredRecord {
    const encoded = Mutation.encode(mutation).finish();
    const head = Buffer.allocUnsafe(AT.end + encoded.length);
    const checksum = data.length > 0 ? crc32c(data) : 0;
    head.writeUInt32LE(encoded.length, AT.mutationBytes);
    head.writeUInt32LE(data.length, AT.dataBytes);
    head.writeUInt32LE(checksum, AT.dataChecksum);
    head.writeBigUInt64LE(BigInt(sequence), AT.sequence);
    head.set(encoded, AT.end);
    head.writeUInt32LE(crc32c(head.subarray(AT.mutationBytes)), AT.checksum);
    const position = this.sizeBytes + head.length;
    this.write(data.length > 0 ? [head, data] : [head]);
    return this.noted(sequence, mutation, { segment: this, position, length: data.length, checksum });
  }

  read({ position, length, checksum }: StoredData): Buffer {
    const data = this.readAt(position, length);
    if (data.length !== length || crc32c(data) !== checksum) {
      throw new FsError('EIO', `the journal file ${this.path} is damaged at byte ${position}`);
    }
    return data;
  }

  close(): void {
    closeSync(this.fd);
  }

  delete(): void {
    this.close();
    unlinkSync(this.path);
  }

  /** Takes the file out of the journal, and returns where it is kept. */
  setAside(): string {
    this.close();
    const keptIn = `${this.path}.aside`;
    renameSync(this.path, keptIn);
    return keptIn;
  }

  /** Returns where the last whole record ends. */
  private parse(bytes: Buffer, records: StoredRecord[]): number {
    let start = FILE_HEADER_BYTES;
    while (start + AT.end <= bytes.length) {
      const position = start + AT.end + bytes.readUInt32LE(start + AT.mutationBytes);
      const length = bytes.readUInt32LE(start + AT.dataBytes);
      const checksum = bytes.readUInt32LE(start + AT.dataChecksum);
      const whole =
        position + length <= bytes.length &&
        crc32c(bytes.subarray(start + AT.mutationBytes, position)) === bytes.readUInt32LE(start + AT.checksum) &&
        crc32c(bytes.subarray(position, position + length)) === checksum;
      if (!whole) break;
      const sequence = Number(bytes.readBigUInt64LE(start + AT.sequence));
      const mutation = Mutation.decode(bytes.subarray(start + AT.end, position));
      records.push(this.noted(sequence, mutation, { segment: this, position, length, checksum }));
      start = position + length;
    }
    return start;
  }

  private noted(sequence: number, mutation: Mutation, data: StoredData): StoredRecord {
    this.lastSequence = sequence;
    return { sequence, mutation, data: data.length > 0 ? data : undefined };
  }

  private write(buffers: Buffer[]): void {
    const length = buffers.reduce((sum, buffer) => sum + buffer.length, 0);
    if (writevSync(this.fd, buffers, this.sizeBytes) < length) {
      ftruncateSync(this.fd, this.sizeBytes);
      throw new FsError('ENOSPC', `the disk of ${this.path} is full`);
    }
    this.sizeBytes += length;
  }

  private readAt(position: number, length: number): Buffer {
    const buffer = Buffer.allocUnsafe(length);
    return buffer.subarray(0, readSync(this.fd, buffer, 0, length, position));
  }
}
