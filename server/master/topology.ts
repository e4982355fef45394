/** Which servers are there and what they hold, from their reports. Not knowing is never answered as "not there". */
import { UnavailableError } from '../../client/rpc/rpc-client.js';
import { FsError, messageOf, OperatorError } from '../../core/errors.js';
import type { Logger } from '../../core/log.js';
import type { KnownDisk, Location } from '../../proto/generated/master.js';
import type { ServerReport, VacuumOutcome, VacuumVolumesRequest } from '../../proto/generated/volume.js';
import type { Catalog } from './catalog.js';
import { VolumeNode } from './volume-node.js';

export class Topology {
  private readonly byAddress = new Map<string, VolumeNode>();
  private readonly startedAtMs = performance.now();

  constructor(
    readonly catalog: Catalog,
    private readonly secret: string,
    private readonly log: Logger,
  ) {}

  get nodes(): VolumeNode[] {
    return [...this.byAddress.values()];
  }

  get liveNodes(): VolumeNode[] {
    return this.nodes.filter((node) => node.isAlive);
  }

  get uptimeMs(): number {
    return performance.now() - this.startedAtMs;
  }

  /** The disks of the catalog that no server's latest report names. */
  unheardDisks(): KnownDisk[] {
    const heard = new Set(this.nodes.flatMap((node) => node.report.disks.map(({ id }) => id)));
    return this.catalog.disks.filter(({ id }) => !heard.has(id));
  }

  /** Resolves once the catalog durably holds what the report shows. */
  async accept(report: ServerReport): Promise<void> {
    const { address, clusterId } = report;
    if (clusterId !== '' && clusterId !== this.catalog.clusterId) {
      throw new OperatorError(
        `the data of volume server ${address} belongs to cluster ${clusterId}, and this master leads cluster ` +
          `${this.catalog.clusterId}: give it its own master, or an empty data directory`,
      );
    }
    const node = this.byAddress.get(address);
    if (node) node.update(report);
    else this.add(new VolumeNode(report, this.secret));
    this.dropFormerHolders(report);
    this.catalog.learn(report);
    await this.catalog.settle();
  }

  /** For a report that answers a call. It keeps the address that reached the server, whatever that calls itself. */
  acceptFrom(node: VolumeNode, report: ServerReport): Promise<void> {
    return this.accept({ ...report, address: node.address });
  }

  /** Asks the servers themselves, for a decision that must not rest on a heartbeat. Those that fail count as away. */
  async refresh(nodes: readonly VolumeNode[]): Promise<void> {
    await Promise.all(nodes.map((node) => this.ask(node, async () => this.acceptFrom(node, await node.fetchReport()))));
  }

  /** Undefined when the server did not finish. */
  vacuum(node: VolumeNode, request: VacuumVolumesRequest): Promise<VacuumOutcome[] | undefined> {
    return this.ask(node, async () => {
      const { outcomes, report } = await node.vacuum(request);
      if (report) await this.acceptFrom(node, report);
      return outcomes;
    });
  }

  /** Live servers come first. One that seems away is still named, as the caller may well reach it. */
  locate(volume: number): Location[] {
    const holders = this.nodes.filter((node) => node.holds(volume)).sort((a, b) => a.silentMs - b.silentMs);
    if (holders.length > 0) return holders.map((node) => node.location(this.catalog.clusterId));
    const disk = this.catalog.disks.find(({ volumes }) => volumes.includes(volume));
    if (disk) throw new UnavailableError(`volume ${volume} is away; it was last on ${disk.address}`);
    if (this.unheardDisks().length > 0) throw new UnavailableError(`no server has reported volume ${volume}`);
    throw new FsError('EIO', `this cluster has no volume ${volume}`);
  }

  close(): void {
    for (const node of this.nodes) node.close();
  }

  private add(node: VolumeNode): void {
    this.byAddress.set(node.address, node);
    this.log.info(`volume server ${node.address} has joined`);
  }

  /** A data directory that comes back under another address is no longer at the old one. */
  private dropFormerHolders(report: ServerReport): void {
    const ids = new Set(report.disks.map(({ id }) => id));
    for (const other of this.nodes) {
      if (other.address === report.address || !other.report.disks.some(({ id }) => ids.has(id))) continue;
      this.byAddress.delete(other.address);
      other.close();
    }
  }

  private async ask<T>(node: VolumeNode, call: () => Promise<T>): Promise<T | undefined> {
    try {
      return await call();
    } catch (error) {
      if (node.isAlive) this.log.warn(`volume server ${node.address} does not answer: ${messageOf(error)}`);
      node.suspect();
      return undefined;
    }
  }
}
