/**
 * Brings the holdings in step with the catalog: it lets those that count serve, gives them each other's deletes, and
 * clears away what an attempt or an older generation has left. It goes by the reports alone, so it also ends whatever
 * a crash cut short. Nothing is cleared away unless the volume can be read without it.
 */
import { UnavailableError } from '../../../client/rpc/rpc-client.js';
import { monotonicMs } from '../../../core/clock.js';
import { messageOf } from '../../../core/errors.js';
import type { Logger } from '../../../core/log.js';
import { ReplicaSet } from '../../../proto/generated/master.js';
import type { Manifest } from '../../../proto/generated/volume.js';
import { CopyOrders } from '../replicas/copy-orders.js';
import type { Keeper } from '../replicas/keeper.js';
import { isReadable, standingOf } from '../replicas/standing.js';
import type { Topology } from '../topology.js';
import type { Copy } from '../volume-node.js';
import { atEach, digestOf, HolderOrders, seatsOf } from './holder-orders.js';
import { countShards, heldVolumes, holdersOf, holdingsOf, type Holding } from './holdings.js';
import type { Tiers } from './tiers.js';

const REVIEW_MS = 250;
const MAX_CHORES = 16;
const PAUSE_MS = 1000;
/** Too few holders may not know of every delete. After this long, the blobs that they still have matter more. */
const SALVAGE_AFTER_MS = 30_000;

type Chore = () => Promise<unknown>;

export class Tender {
  private readonly busy = new Set<number>();
  private readonly pausedUntilMs = new Map<number, number>();
  private readonly shortSinceMs = new Map<number, number>();
  private readonly finders: ((volume: number) => Chore | undefined)[] = [
    (volume) => this.accounting(volume),
    (volume) => this.directing(volume),
    (volume) => this.discarding(volume),
    (volume) => this.droppingCopies(volume),
    (volume) => this.notingHolders(volume),
  ];
  private readonly timer = setInterval(() => this.review(), REVIEW_MS).unref();

  constructor(
    private readonly topology: Topology,
    private readonly keeper: Keeper,
    private readonly tiers: Tiers,
    /** Whether the master is at work on the volume, whose unfinished holdings are then no leftovers. */
    private readonly isAtWork: (volume: number) => boolean,
    private readonly log: Logger,
  ) {}

  /** Within the keeper's `exclusively`: does all that is due now. What fails is left to a later review. */
  async tend(volume: number): Promise<void> {
    for (const find of this.finders) {
      try {
        // What the catalog says must outlast a crash before anything is done about it.
        await this.topology.catalog.settle();
        await find(volume)?.();
      } catch (error) {
        this.pausedUntilMs.set(volume, monotonicMs() + PAUSE_MS);
        this.log.warn({ volume }, `cannot bring the shards in step yet: ${messageOf(error)}`);
      }
    }
  }

  close(): void {
    clearInterval(this.timer);
  }

  private review(): void {
    const { topology, busy, pausedUntilMs } = this;
    for (const [volume, untilMs] of pausedUntilMs) if (untilMs < monotonicMs()) pausedUntilMs.delete(volume);
    const sealed = topology.catalog.sealedSets().map(({ volume }) => volume);
    for (const volume of new Set([...heldVolumes(topology), ...sealed])) {
      if (busy.size >= MAX_CHORES) break;
      if (busy.has(volume) || pausedUntilMs.has(volume) || !this.finders.some((find) => find(volume))) continue;
      busy.add(volume);
      void this.keeper.exclusively(volume, () => this.tend(volume)).finally(() => busy.delete(volume));
    }
    this.tiers.sweep((upload) => this.isLitter(upload));
  }

  /** A catalog that was restored from a backup gives way to what the disks show. */
  private accounting(volume: number): Chore | undefined {
    const { topology } = this;
    const set = topology.catalog.replicaSet(volume);
    const holdings = holdingsOf(topology, volume);
    const unknown = holdings.find((holding) => this.isUnaccounted(holding));
    if (unknown) return () => this.adopt(unknown.manifest);
    if (set === undefined) return undefined;
    const decoded = topology.copiesOf(volume).filter((copy) => isReadable(copy) && epochOf(copy) > set.epoch);
    if (set.sealed && decoded.length > 0) return () => this.keeper.adopt(volume, decoded);
    const epoch = Math.max(...holdings.map(({ manifest }) => manifest.generation));
    return epoch > set.epoch ? () => topology.catalog.saveReplicaSet({ ...set, epoch }) : undefined;
  }

  private directing(volume: number): Chore | undefined {
    const { topology } = this;
    const manifest = topology.catalog.replicaSet(volume)?.sealed;
    const holders = manifest ? holdersOf(topology, manifest) : [];
    if (!manifest || !this.mayServe(manifest, holders)) return undefined;
    const orders = new HolderOrders(topology, manifest);
    const directions = orders.directionsTo(seatsOf(holders));
    const { deletesDigest } = holders[0]?.report ?? {};
    if (holders.every(({ report }) => report.serving && report.deletesDigest === deletesDigest)) {
      const digest = digestOf(directions);
      const astray = holders.filter(({ report }) => report.directionsDigest !== digest || report.frozenFor !== 0);
      return astray.length > 0 ? () => this.thenRefresh(astray, (each) => orders.direct(each, directions)) : undefined;
    }
    return async () => {
      const { deleted, answered } = await orders.gatherDeletes(holders);
      if (!this.mayServe(manifest, answered)) throw new UnavailableError('too few of its holders answer');
      await this.thenRefresh(answered, (holder) => orders.direct(holder, directions, deleted));
      // While deletes keep coming, reports that were made at different moments never agree.
      if (holders.every(({ report }) => report.serving)) this.pausedUntilMs.set(volume, monotonicMs() + PAUSE_MS);
    };
  }

  /** A later generation than the catalog's epoch may be the work of a master that has taken over from this one. */
  private discarding(volume: number): Chore | undefined {
    const { topology } = this;
    const { sealed, epoch = 0 } = topology.catalog.replicaSet(volume) ?? {};
    const isCurrent = ({ manifest, report }: Holding): boolean =>
      manifest.generation === sealed?.generation && report.shards.length > 0;
    const surplus = holdingsOf(topology, volume).filter(
      (holding) => holding.manifest.generation <= epoch && (!isCurrent(holding) || holding.report.hasDrafts),
    );
    if (surplus.length === 0 || !this.mayClear(volume)) return undefined;
    const discard = (holding: Holding): Promise<void> =>
      new HolderOrders(topology, holding.manifest).discard(holding, { draftsOnly: isCurrent(holding) });
    return () => this.thenRefresh(surplus, discard);
  }

  private droppingCopies(volume: number): Chore | undefined {
    const { topology } = this;
    const set = topology.catalog.replicaSet(volume);
    const copies = topology.copiesOf(volume).filter((copy) => copy.node.isAlive && epochOf(copy) <= (set?.epoch ?? 0));
    if (!set?.sealed || copies.length === 0 || !this.mayClear(volume)) return undefined;
    return () => atEach(copies, (copy) => new CopyOrders(topology, set).drop(copy));
  }

  /** So that a master that starts knows whom to wait for. */
  private notingHolders(volume: number): Chore | undefined {
    const { topology } = this;
    const set = topology.catalog.replicaSet(volume);
    if (!set?.sealed) return undefined;
    const holders = holdersOf(topology, set.sealed);
    const disks = holders.map(({ disk }) => disk.id).sort();
    const isComplete = countShards(holders) === set.sealed.dataShards + set.sealed.parityShards;
    if (!isComplete || disks.join() === set.holders.join()) return undefined;
    return () => topology.catalog.saveReplicaSet({ ...set, holders: disks });
  }

  /** Whether these holders, between them, can be taken to know of every delete. */
  private mayServe({ volume, dataShards }: Manifest, holders: readonly Holding[]): boolean {
    if (countShards(holders) >= dataShards || holders.length === 0) {
      this.shortSinceMs.delete(volume);
      return holders.length > 0;
    }
    const sinceMs = this.shortSinceMs.get(volume) ?? monotonicMs();
    this.shortSinceMs.set(volume, sinceMs);
    return holders.some(({ report }) => report.serving) || monotonicMs() - sinceMs > SALVAGE_AFTER_MS;
  }

  /** Whether no work is under way, and the form that the catalog names can be read or the volume has ended. */
  private mayClear(volume: number): boolean {
    const { topology } = this;
    if (this.isAtWork(volume) || holdingsOf(topology, volume).some((each) => this.isUnaccounted(each))) return false;
    const set = topology.catalog.replicaSet(volume);
    if (set?.sealed) return countShards(holdersOf(topology, set.sealed)) >= set.sealed.dataShards;
    return set !== undefined && (set.retired || standingOf(set, topology.copiesOf(volume)).members.length > 0);
  }

  /** A generation that counted, and that nothing has replaced. */
  private isUnaccounted({ manifest: { volume, generation }, report }: Holding): boolean {
    const set = this.topology.catalog.replicaSet(volume);
    if (!report.committed || (set?.retired && !set.sealed)) return false;
    if (set?.sealed) return generation > set.sealed.generation;
    const copies = this.topology.copiesOf(volume);
    if (copies.some((copy) => epochOf(copy) > generation)) return false;
    return set === undefined || set.epoch <= generation || standingOf(set, copies).members.length > 0;
  }

  private adopt(manifest: Manifest): Promise<void> {
    const { catalog } = this.topology;
    const { volume, generation, header } = manifest;
    this.log.warn({ volume }, 'the catalog does not account for this sealed volume; using its shards');
    const epoch = Math.max(generation, catalog.replicaSet(volume)?.epoch ?? 0);
    const { replication } = header?.volumeClass ?? {};
    return catalog.saveReplicaSet(ReplicaSet.create({ volume, epoch, replication, retired: true, sealed: manifest }));
  }

  private isLitter({ volume, generation }: Manifest): boolean {
    if (this.topology.catalog.replicaSet(volume)?.sealed?.generation === generation) return false;
    const isHeld = holdingsOf(this.topology, volume).some(({ manifest }) => manifest.generation === generation);
    return !isHeld && this.mayClear(volume);
  }

  /** The next chore must go by reports that show this one. */
  private async thenRefresh(holdings: readonly Holding[], order: (holding: Holding) => Promise<void>): Promise<void> {
    await atEach(holdings, order).finally(() => this.topology.refresh([...new Set(holdings.map(({ node }) => node))]));
  }
}

function epochOf({ report }: Copy): number {
  return report.lastStamp?.epoch ?? 0;
}
