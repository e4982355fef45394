import type { VolumeClass } from '../../proto/generated/volume.js';
import type { BlobId } from './blob-store.js';

/** A volume server's blobs, for code in its own process. Each call is one attempt, and fails with a BulkError. */
export interface LocalBlobs {
  /** Undefined for a volume that is not here. */
  classOf(volume: number): VolumeClass | undefined;

  /** The verified blocks that the range touches, whole. */
  readBlocks(id: BlobId, offset: number, length: number): Promise<Buffer>;

  /** On every replica when it resolves. As its id was given out earlier, it may take a volume past its size. */
  write(id: BlobId, data: Buffer): Promise<void>;
}
