import type { BlobStore } from '../../../client/blobs/blob-store.js';
import { atMost, monotonicMs } from '../../../core/clock.js';
import { GiB } from '../../../core/units.js';

/** Below this much free space mounts write through, so that ENOSPC reaches the caller. */
const MARGIN_BYTES = GiB;
const FRESH_MS = 500;
/** A renewal must not wait on a master that is away. */
const MAX_WAIT_MS = 100;

/** Shares the cluster's free space out among the mounts, as bytes that each may acknowledge before storing them. */
export class SpaceCredit {
  private freeBytes = 0;
  private askedMs = -Infinity;
  private asking = false;

  constructor(private readonly blobs: BlobStore) {}

  async share(clients: number): Promise<number> {
    if (!this.asking && monotonicMs() - this.askedMs > FRESH_MS) await atMost(MAX_WAIT_MS, this.refresh());
    return Math.floor(Math.max(0, this.freeBytes - MARGIN_BYTES) / (2 * Math.max(clients, 1)));
  }

  private async refresh(): Promise<void> {
    this.asking = true;
    this.freeBytes = await this.blobs.capacity().then(
      ({ freeBytes }) => freeBytes,
      () => 0,
    );
    this.asking = false;
    this.askedMs = monotonicMs();
  }
}
