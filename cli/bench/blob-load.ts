// Small blobs over HTTP. It speaks only what sfs and SeaweedFS share, so that one load generator measures both.

import type { Tls } from '../../client/rpc/tls.js';
import { HttpConnection } from './http-connection.js';
import type { Phase } from './phase.js';
import { Samples } from './samples.js';

export interface BlobLoadOptions {
  readonly master: string;
  readonly count: number;
  readonly sizeBytes: number;
  readonly connections: number;
  readonly collection: string;
  readonly replication?: string;
  /** The Authorization header for the master, and for reads. */
  readonly authorization?: string;
  readonly tls?: Tls;
}

export class BlobLoad {
  private readonly samples: Samples;
  private readonly stored: { fid: string; url: string }[] = [];
  private readonly pools = new Map<string, HttpConnection[]>();

  constructor(private readonly options: BlobLoadOptions) {
    this.samples = new Samples(options.sizeBytes);
  }

  get hasWritten(): boolean {
    return this.stored.length > 0;
  }

  /** A write is an assignment and an upload. sfs syncs every write, and SeaweedFS those with `fsync=true`. */
  writes(): Phase {
    const { master, collection, replication = '', authorization } = this.options;
    const assign = `/dir/assign?${new URLSearchParams({ collection, replication }).toString()}`;
    return this.phase('write', async (index, lane) => {
      const { head, body } = await this.connection(master, lane).request('GET', assign, authorization);
      const { fid, url } = JSON.parse(body.toString()) as { fid: string; url: string };
      const token = /^authorization: (.*)/im.exec(head)?.[1];
      await this.connection(url, lane).request('PUT', `/${fid}?fsync=true`, token, this.samples.at(index));
      this.stored[index] = { fid, url };
    });
  }

  /** Of every blob once, out of order. Each is compared with what was written. */
  reads(): Phase {
    const { count, authorization } = this.options;
    // The step is a prime above any count, so it meets each number once.
    const shuffled = (index: number): number => (index * 100_000_007) % count;
    return this.phase('read', async (turn, lane) => {
      const index = shuffled(turn);
      const { fid = '', url = '' } = this.stored[index] ?? {};
      const { body } = await this.connection(url, lane).request('GET', `/${fid}`, authorization);
      this.samples.check(index, body, fid);
    });
  }

  /** Deletes the blobs too. */
  async discard(): Promise<void> {
    const { master, collection, authorization } = this.options;
    this.close();
    await this.connection(master, 0)
      .request('GET', `/col/delete?collection=${collection}`, authorization)
      .finally(() => this.close());
  }

  close(): void {
    for (const pool of this.pools.values()) pool.forEach((connection) => connection.close());
    this.pools.clear();
  }

  private phase(name: string, operation: Phase['operation']): Phase {
    const { count, connections: lanes, sizeBytes: bytesEach } = this.options;
    return { name, count, lanes, bytesEach, operation, finish: () => this.close() };
  }

  private connection(address: string, lane: number): HttpConnection {
    let pool = this.pools.get(address);
    if (!pool) this.pools.set(address, (pool = []));
    return (pool[lane] ??= new HttpConnection(address, this.options.tls));
  }
}
