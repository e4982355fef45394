/** The master's calls to the copies of one volume, in one epoch. What they answer goes into the topology at once. */
import { UnavailableError } from '../../../client/rpc/rpc-client.js';
import { messageOf } from '../../../core/errors.js';
import type { ReplicaSet } from '../../../proto/generated/master.js';
import type { CatchUpResponse, CopyName, CopyState, Peer } from '../../../proto/generated/replica.js';
import type { Topology } from '../topology.js';
import type { Copy, Holder } from '../volume-node.js';

/** Writers wait during these. */
const ORDER_TIMEOUT_MS = 5000;
const LEVEL_TIMEOUT_MS = 10_000;
const DROP_TIMEOUT_MS = 60_000;
/** Keepalives notice a dead server long before this. */
const COPY_TIMEOUT_MS = 24 * 3600_000;

export interface Pace {
  /** 0 for no limit. */
  readonly bytesPerSecond: number;
  /** Stops the copying. A later attempt resumes it. */
  readonly signal?: AbortSignal;
}

export class CopyOrders {
  constructor(
    private readonly topology: Topology,
    private readonly set: Pick<ReplicaSet, 'volume' | 'epoch'>,
  ) {}

  async fence(holder: Holder, member: boolean): Promise<Copy> {
    const order = holder.node.order('fence', { copy: this.nameOf(holder), member }, ORDER_TIMEOUT_MS);
    return this.note(holder, await this.answerOf(holder, order));
  }

  /** Fetches the last few records, and no more. The caller checks where that has left the copy. */
  async level(holder: Holder, source: Holder): Promise<Copy> {
    const request = { copy: this.nameOf(holder), sources: [this.peerOf(source)], tailOnly: true, bytesPerSecond: 0 };
    const { state } = await this.answerOf(holder, holder.node.order('catchUp', request, LEVEL_TIMEOUT_MS));
    return this.note(holder, state);
  }

  async catchUp(holder: Holder, from: readonly Holder[], { bytesPerSecond, signal }: Pace): Promise<CatchUpResponse> {
    const sources = from.map((source) => this.peerOf(source));
    const request = { copy: this.nameOf(holder), sources, tailOnly: false, bytesPerSecond };
    const response = await this.answerOf(holder, holder.node.order('catchUp', request, COPY_TIMEOUT_MS, signal));
    this.note(holder, response.state);
    return response;
  }

  /** The primary, which is the first, goes last: its first record must find the others ready. */
  async activate(members: readonly Holder[], whole: boolean, replication: string): Promise<void> {
    const activate = async (holder: Holder): Promise<Copy> => {
      const peers = members.filter((other) => other !== holder).map((other) => this.peerOf(other));
      const request = { copy: this.nameOf(holder), primary: holder === members[0], peers, whole, replication };
      return this.note(holder, await this.answerOf(holder, holder.node.order('activate', request, ORDER_TIMEOUT_MS)));
    };
    await Promise.all(members.slice(1).map(activate));
    await Promise.all(members.slice(0, 1).map(activate));
  }

  async drop(holder: Holder): Promise<void> {
    const report = await this.answerOf(holder, holder.node.order('drop', this.nameOf(holder), DROP_TIMEOUT_MS));
    await this.topology.acceptFrom(holder.node, report);
  }

  private nameOf({ disk }: Holder): CopyName {
    return { volume: this.set.volume, epoch: this.set.epoch, diskId: disk.id };
  }

  private peerOf({ node, disk }: Holder): Peer {
    return { diskId: disk.id, address: node.address, location: node.location(this.topology.catalog.clusterId) };
  }

  private async answerOf<T>({ node }: Holder, order: Promise<T>): Promise<T> {
    try {
      return await order;
    } catch (error) {
      if (error instanceof UnavailableError) await this.topology.refresh([node]);
      throw new UnavailableError(`volume server ${node.address}: ${messageOf(error)}`, { cause: error });
    }
  }

  private note({ node, disk }: Holder, state: CopyState | undefined): Copy {
    if (!state?.report) throw new UnavailableError(`${node.address} has lost its copy of volume ${this.set.volume}`);
    node.noteCopy(disk.id, state);
    return { node, disk, report: state.report };
  }
}
