/** Connections to the volume servers, and which of them holds which volume. The master is asked only on a miss. */
import { LRUCache } from 'lru-cache';
import type { Location } from '../../proto/generated/master.js';
import type { MasterConnection } from '../master/master-connection.js';
import { parseAddress } from '../rpc/address.js';
import { UnavailableError } from '../rpc/rpc-client.js';
import { BulkConnection, type BulkAddress, type BulkCall } from './bulk-connection.js';
import { BulkError, Op, Status } from './bulk-protocol.js';

const MAX_CACHED_VOLUMES = 65_536;

/** Reads have a connection of their own, so that they never queue behind writes that wait for a disk. */
export class VolumeServer {
  private reads: BulkConnection | undefined;
  private changes: BulkConnection | undefined;
  private isClosed = false;

  constructor(private readonly connect: () => BulkConnection) {}

  send(call: BulkCall): Promise<Buffer> {
    if (this.isClosed) return Promise.reject(new UnavailableError('the blob store is closed'));
    const lane = call.op === Op.Read ? 'reads' : 'changes';
    let connection = this[lane];
    if (connection === undefined || connection.failure) connection = this[lane] = this.connect();
    return connection.send(call);
  }

  close(): void {
    this.isClosed = true;
    this.reads?.close('the blob store is closed');
    this.changes?.close('the blob store is closed');
  }
}

interface Route {
  readonly server: VolumeServer;
  /** It has failed since the master named it. */
  isDoubted: boolean;
}

export class VolumeServers {
  private readonly servers = new Map<string, VolumeServer>();
  private readonly routes = new LRUCache<number, Route>({ max: MAX_CACHED_VOLUMES });
  private readonly lookups = new Map<number, Promise<Route>>();

  constructor(
    private readonly master: MasterConnection,
    private readonly secret: string,
    private readonly maxSilenceMs: number,
  ) {}

  /** Notes where a volume is, and gives its server. */
  learn(volume: number, location: Location): Route {
    const host = location.host || parseAddress(this.master.current ?? '').host;
    const route = {
      server: this.at({ host, port: location.bulkPort, clusterId: location.clusterId }),
      isDoubted: false,
    };
    this.routes.set(volume, route);
    return route;
  }

  /** One attempt, at the server that holds the call's volume. */
  async send(call: BulkCall): Promise<Buffer> {
    const { volume } = call.request;
    const known = this.routes.get(volume);
    const route = known && !known.isDoubted ? known : await this.lookUp(volume, known);
    try {
      return await route.server.send(call);
    } catch (error) {
      if (!(error instanceof BulkError) || error.status === Status.WrongServer) route.isDoubted = true;
      throw error;
    }
  }

  close(): void {
    for (const server of this.servers.values()) server.close();
  }

  private at(address: BulkAddress): VolumeServer {
    const key = `${address.clusterId} ${address.host} ${address.port}`;
    const server =
      this.servers.get(key) ?? new VolumeServer(() => new BulkConnection(address, this.secret, this.maxSilenceMs));
    this.servers.set(key, server);
    return server;
  }

  private lookUp(volume: number, doubted: Route | undefined): Promise<Route> {
    const lookup =
      this.lookups.get(volume) ?? this.askMaster(volume, doubted).finally(() => this.lookups.delete(volume));
    this.lookups.set(volume, lookup);
    return lookup;
  }

  private async askMaster(volume: number, doubted: Route | undefined): Promise<Route> {
    try {
      const [location] = (await this.master.call('lookup', { volume })).locations;
      if (location === undefined) throw new UnavailableError(`volume ${volume} is away`);
      return this.learn(volume, location);
    } catch (error) {
      // With the master away, the last known place is still the best guess.
      if (doubted === undefined || !(error instanceof UnavailableError)) throw error;
      doubted.isDoubted = false;
      return doubted;
    }
  }
}
