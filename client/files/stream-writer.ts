// Turns streams into blobs. All uploads share a cap on their number and on the bytes that they buffer.
//
// An upload waits for one buffer before it reads anything, and takes more only if they are free at once. So it never
// waits while it holds one, and uploads cannot deadlock.

import { BufferPool } from '../../core/buffer-pool.js';
import { ByteBudget } from '../../core/byte-budget.js';
import { encryptBlob } from '../../core/encryption.js';
import { FsError, toError } from '../../core/errors.js';
import { MiB } from '../../core/units.js';
import type { Extent } from '../../proto/generated/namespace.js';
import type { DataKey } from '../../proto/generated/objects.js';
import type { Content } from '../../proto/generated/paths.js';
import type { BlobStore, WriteOptions } from '../blobs/blob-store.js';
import { newCookie, type KeyAllocator } from '../metadata/key-allocator.js';

const BLOB_BYTES = 4 * MiB;
const BUFFERS_PER_UPLOAD = 4;
const MAX_FREE_BYTES = 32 * MiB;

export interface UploadLimits {
  /** One more is refused with EAGAIN. */
  readonly maxUploads: number;
  /** At the cap, uploads wait. */
  readonly bufferBytes: number;
}

export const DEFAULT_UPLOAD_LIMITS: UploadLimits = { maxUploads: 1024, bufferBytes: 128 * MiB };

export interface StoreOptions extends WriteOptions {
  /** Lets a small upload take a small buffer. It need not be right. */
  readonly expectedBytes?: number;
  /** Encrypts the blobs. */
  readonly key?: DataKey;
}

export class StreamWriter {
  private active = 0;
  private readonly budget: ByteBudget;
  private readonly pool = new BufferPool(MAX_FREE_BYTES);

  constructor(
    private readonly blobs: BlobStore,
    private readonly keys: KeyAllocator,
    private readonly limits: UploadLimits,
  ) {
    this.budget = new ByteBudget(limits.bufferBytes);
  }

  get uploads(): number {
    return this.active;
  }

  get bufferedBytes(): number {
    return this.budget.usedBytes;
  }

  /**
   * Writes all of `source` to the volume servers, then calls `commit`, which names the blobs to the filer, and
   * must not fail once it has. A failure frees the blobs. A chunk is not touched once the next is asked for.
   */
  async store<T>(
    source: AsyncIterable<Buffer> | Iterable<Buffer>,
    options: StoreOptions,
    commit: (content: Content) => Promise<T>,
  ): Promise<T> {
    if (this.active >= this.limits.maxUploads) {
      throw new FsError('EAGAIN', `${this.limits.maxUploads} uploads are in flight already`);
    }
    this.active++;
    const upload = new Upload(this.blobs, this.keys, this.budget, this.pool, options);
    let mayBeNamed = false;
    try {
      const content = await upload.receive(source);
      mayBeNamed = true;
      return await commit(content);
    } catch (error) {
      // After an outage the commit may have taken effect. Closing the keys' reservation sorts those blobs out.
      if (!mayBeNamed || (error instanceof FsError && error.code !== 'EIO')) upload.discard();
      throw error;
    } finally {
      upload.settle();
      this.active--;
    }
  }
}

class Upload {
  private readonly extents: Extent[] = [];
  private readonly writes: Promise<Buffer>[] = [];
  private readonly held: Buffer[] = [];
  private readonly bufferBytes: number;
  private size = 0;
  private failure: Error | undefined;

  constructor(
    private readonly blobs: BlobStore,
    private readonly keys: KeyAllocator,
    private readonly budget: ByteBudget,
    private readonly pool: BufferPool,
    private readonly options: StoreOptions,
  ) {
    this.bufferBytes = BufferPool.sizeFor(Math.min(options.expectedBytes ?? BLOB_BYTES, BLOB_BYTES));
  }

  async receive(source: AsyncIterable<Buffer> | Iterable<Buffer>): Promise<Content> {
    await this.budget.acquire(this.bufferBytes);
    try {
      await this.fill(source, this.takeBuffer());
    } finally {
      await Promise.all(this.writes);
      for (const buffer of this.held) this.pool.give(buffer);
      this.budget.release(this.held.length * this.bufferBytes);
    }
    if (this.failure) throw this.failure;
    return { size: this.size, extents: this.extents, wrappedKey: this.options.key?.wrapped };
  }

  /** What cannot be deleted now goes when its reservation closes. */
  discard(): void {
    this.blobs.delete(this.extents.filter(({ volume }) => volume !== 0)).catch(() => {});
  }

  settle(): void {
    for (const { key } of this.extents) if (key !== 0) this.keys.settle(key);
  }

  private async fill(source: AsyncIterable<Buffer> | Iterable<Buffer>, first: Buffer): Promise<void> {
    let buffer = first;
    let used = 0;
    for await (const chunk of source) {
      for (let taken = 0; taken < chunk.length;) {
        if (used === 0 && this.size > 0) buffer = await this.nextBuffer();
        const count = chunk.copy(buffer, used, taken);
        taken += count;
        used = (used + count) % buffer.length;
        if (used === 0) this.writes.push(this.write(buffer, buffer.length));
      }
    }
    if (used > 0) this.writes.push(this.write(buffer, used));
  }

  private takeBuffer(): Buffer {
    const buffer = this.pool.take(this.bufferBytes);
    this.held.push(buffer);
    return buffer;
  }

  private async nextBuffer(): Promise<Buffer> {
    const mayGrow = this.held.length < BUFFERS_PER_UPLOAD && this.budget.tryAcquire(this.bufferBytes);
    const written = mayGrow ? undefined : await this.writes.shift();
    if (this.failure && !mayGrow) throw this.failure;
    return written ?? this.takeBuffer();
  }

  /** Resolves with the buffer once it is free again, and never fails. */
  private async write(buffer: Buffer, length: number): Promise<Buffer> {
    const cookie = newCookie();
    const { key: dataKey } = this.options;
    const extent: Extent = { offset: this.size, length, key: 0, volume: 0, cookie, blobOffset: 0, blobSize: length };
    if (dataKey) extent.wrappedKey = dataKey.wrapped;
    this.extents.push(extent);
    this.size += length;
    try {
      extent.key = await this.keys.take();
      const plain = buffer.subarray(0, length);
      const blob = { key: extent.key, cookie, data: dataKey ? encryptBlob(dataKey.plain, extent.key, plain) : plain };
      extent.volume = await this.blobs.write(blob, this.options);
    } catch (error) {
      this.failure ??= toError(error);
    }
    return buffer;
  }
}
