// Streams a range of a file, exactly as its inode described it, or fails: bytes of two versions are never mixed.
//
// A read waits for one buffer, and reads ahead only into those that are free at once, so reads cannot deadlock.

import type { Writable } from 'node:stream';
import { BufferPool } from '../../core/buffer-pool.js';
import { ByteBudget } from '../../core/byte-budget.js';
import { FsError } from '../../core/errors.js';
import { endOf, ExtentMap } from '../../core/extent-map.js';
import { MiB } from '../../core/units.js';
import type { Extent, Inode } from '../../proto/generated/namespace.js';
import { BlobMissingError } from '../blobs/blob-store.js';
import type { FileBlobs } from '../blobs/file-blobs.js';
import type { FilerSession } from '../metadata/filer-session.js';
import { resultOf } from '../metadata/protocol.js';
import type { Pins } from './pins.js';

const PIECE_BYTES = MiB;
const PIECES_AHEAD = 4;
const BUFFER_BYTES = 256 * MiB;
const MAX_FREE_BYTES = 32 * MiB;
const MAX_REFETCHES = 3;

export interface ByteRange {
  readonly offset: number;
  /** Exclusive, and within the file. */
  readonly end: number;
}

export class StreamReader {
  private readonly budget = new ByteBudget(BUFFER_BYTES);
  private readonly pool = new BufferPool(MAX_FREE_BYTES);

  constructor(
    private readonly session: FilerSession,
    private readonly blobs: FileBlobs,
    private readonly pins: Pins,
  ) {}

  /**
   * Each piece is valid until the next is asked for. The read outlives the file's removal or replacement. It may fail
   * with ESTALE if the file is rewritten in place meanwhile. A file under a customer's key needs its `dataKey`, or fails
   * with ENOKEY.
   */
  async *read(
    inode: Inode,
    { offset, end }: ByteRange = { offset: 0, end: inode.size },
    dataKey?: Buffer,
  ): AsyncGenerator<Buffer> {
    if (offset >= end) return;
    const file = new FileVersion(this.session, dataKey ? this.blobs.withKey(dataKey) : this.blobs, inode);
    const bufferBytes = BufferPool.sizeFor(Math.min(end - offset, PIECE_BYTES));
    const held: Buffer[] = [];
    const ahead: { buffer: Buffer; filled: Promise<Buffer> }[] = [];
    const start = (buffer: Buffer): void => {
      const filled = file.fill(offset, buffer.subarray(0, end - offset));
      filled.catch(() => {});
      ahead.push({ buffer, filled });
      offset += buffer.length;
    };
    const unpin = end - offset > PIECE_BYTES ? this.pins.hold(inode.ino) : undefined;
    await this.budget.acquire(bufferBytes);
    try {
      do {
        const buffer = this.pool.take(bufferBytes);
        held.push(buffer);
        start(buffer);
      } while (offset < end && held.length < PIECES_AHEAD && this.budget.tryAcquire(bufferBytes));
      for (let next = ahead.shift(); next; next = ahead.shift()) {
        yield await next.filled;
        if (offset < end) start(next.buffer);
      }
    } finally {
      if (ahead.length > 0) await Promise.allSettled(ahead.map(({ filled }) => filled));
      for (const buffer of held) this.pool.give(buffer);
      this.budget.release(held.length * bufferBytes);
      unpin?.();
    }
  }
}

/** Writes pieces that are valid only until the next is asked for. Does not end `destination`. */
export async function sendPieces(
  pieces: AsyncIterable<Buffer>,
  destination: Writable,
  beforeFirst?: () => void,
): Promise<void> {
  for await (const piece of pieces) {
    beforeFirst?.();
    beforeFirst = undefined;
    await new Promise<void>((resolve, reject) => {
      // A response whose connection is gone never calls back.
      const closed = (): void => reject(new FsError('EPIPE', 'the reader went away'));
      if (destination.destroyed) return closed();
      destination.once('close', closed).write(piece, (error) => {
        destination.off('close', closed);
        if (error) closed();
        else resolve();
      });
    });
  }
}

/** One data version of a file, whose extents may move as it is compacted. */
class FileVersion {
  private extents: Promise<ExtentMap>;

  constructor(
    private readonly session: FilerSession,
    private readonly blobs: FileBlobs,
    private readonly inode: Inode,
  ) {
    this.extents = inode.spilled ? this.fetchExtents() : Promise.resolve(new ExtentMap(inode.extents));
    this.extents.catch(() => {});
  }

  async fill(offset: number, into: Buffer): Promise<Buffer> {
    for (let attempt = 0; ; attempt++) {
      const used = this.extents;
      try {
        await this.fillFrom((await used).slice(offset, offset + into.length), offset, into);
        return into;
      } catch (error) {
        if (!(error instanceof BlobMissingError) || attempt === MAX_REFETCHES) throw error;
        if (this.extents === used) this.extents = this.fetchExtents();
      }
    }
  }

  /** Settles only once nothing more is written to `into`. */
  private async fillFrom(extents: Extent[], offset: number, into: Buffer): Promise<void> {
    if (extents.reduce((bytes, { length }) => bytes + length, 0) < into.length) into.fill(0);
    const reads = extents.map((extent) =>
      this.blobs.read(extent, extent.blobOffset, into.subarray(extent.offset - offset, endOf(extent) - offset)),
    );
    for (const outcome of await Promise.allSettled(reads)) if (outcome.status === 'rejected') throw outcome.reason;
  }

  private async fetchExtents(): Promise<ExtentMap> {
    const { ino, dataVersion } = this.inode;
    const map = new ExtentMap();
    for (let offset = 0; ;) {
      const reply = await this.session.call({ $case: 'getExtents', value: { ino, offset } });
      if (reply.facts?.inodes[0]?.dataVersion !== dataVersion) {
        throw new FsError('ESTALE', 'the file changed while it was being read');
      }
      const { extents, last } = resultOf(reply, 'extents');
      for (const extent of extents) {
        map.put(extent);
        offset = endOf(extent);
      }
      if (last) return map;
    }
  }
}
