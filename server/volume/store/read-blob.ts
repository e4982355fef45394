/** Reads a range of a stored blob: one read for a whole blob, and otherwise only the blocks that the range touches. */
import { BulkError, Status } from '../../../client/blobs/bulk-protocol.js';
import { blockStart, coveringBytes, isIntact, sumBytesFor, type Blocks } from '../../../core/blob-blocks.js';
import type { ByteSource } from './file-io.js';
import {
  decodeRecordHeader,
  maskOf,
  RECORD_HEADER_BYTES,
  recordBytesFor,
  type Place,
  type RecordHeader,
} from './record.js';
import type { BlobRange } from './volume.js';

export interface StoredRecord extends Place {
  readonly source: ByteSource;
  readonly salt: number;
}

export function roomForRead({ offset, length }: BlobRange): number {
  return recordBytesFor(coveringBytes(offset, length));
}

/** Undefined when the header is damaged. */
export async function readHeader({ source, salt, offset }: StoredRecord): Promise<RecordHeader | undefined> {
  const bytes = Buffer.allocUnsafe(RECORD_HEADER_BYTES);
  await source.read(bytes, offset);
  return decodeRecordHeader(bytes, maskOf(salt, offset));
}

export async function readBlob(record: StoredRecord, range: BlobRange, room: Buffer): Promise<Blocks> {
  const { source, offset, recordBytes } = record;
  const isWhole = recordBytes <= room.length;
  await source.read(room.subarray(0, isWhole ? recordBytes : RECORD_HEADER_BYTES), offset);
  const { bodyBytes } = checkHeader(decodeRecordHeader(room, maskOf(record.salt, offset)), record, range);

  const start = blockStart(range.offset);
  const dataBytes = Math.min(coveringBytes(range.offset, range.length), bodyBytes - start);
  const sumBytes = sumBytesFor(dataBytes);
  const sumsAt = RECORD_HEADER_BYTES + sumBytesFor(start);
  const dataAt = recordBytes - bodyBytes + start;
  const blocks = isWhole
    ? { sums: room.subarray(sumsAt, sumsAt + sumBytes), data: room.subarray(dataAt, dataAt + dataBytes) }
    : { sums: room.subarray(0, sumBytes), data: room.subarray(room.length - dataBytes) };
  if (!isWhole) {
    await source.read(blocks.sums, offset + sumsAt);
    await source.read(blocks.data, offset + dataAt);
  }
  if (!isIntact(blocks)) throw damaged(record, range, 'fails its checksum');
  return blocks;
}

function checkHeader(header: RecordHeader | undefined, record: StoredRecord, range: BlobRange): RecordHeader {
  if (header?.key !== range.key || recordBytesFor(header.bodyBytes) !== record.recordBytes) {
    throw damaged(record, range, 'has a header that fails its checksum');
  }
  if (header.cookie !== range.cookie) throw new BulkError(Status.Missing, 'no such blob');
  const sizeBytes = header.bodyBytes - header.metadataBytes;
  const end = range.offset + range.length;
  if (end > sizeBytes) {
    throw new BulkError(Status.Invalid, `the blob with key ${range.key} has ${sizeBytes} bytes, not ${end}`);
  }
  return header;
}

function damaged({ offset }: Place, { key }: BlobRange, how: string): BulkError {
  return new BulkError(Status.Damaged, `the blob with key ${key} at byte ${offset} is corrupt: it ${how}`);
}
