/**
 * The master's calls about sealed volumes and scrubs. Work on one volume runs in turn, and goes on if its caller dies.
 * If the master dies instead, the next one finds the volume in its old form or its new, and the tender tidies up.
 */
import { UnavailableError } from '../../../client/rpc/rpc-client.js';
import { FsError, messageOf } from '../../../core/errors.js';
import type { MasterServer } from '../../../proto/generated/master.js';
import { WorkProgress, type SealedOutcome } from '../../../proto/generated/sealed.js';
import { unary } from '../../common/rpc-handlers.js';
import type { Keeper } from '../replicas/keeper.js';
import type { Topology } from '../topology.js';
import { Job, type JobOptions, type JobParts } from './job.js';
import { scrub } from './scrub.js';
import { seal } from './seal.js';
import { changeShards } from './shard-changes.js';
import { Tender } from './tender.js';
import { Tiers } from './tiers.js';
import { unseal } from './unseal.js';

type Calls = 'seal' | 'unseal' | 'changeShards' | 'scrub' | 'progress' | 'setTierKeys';

export class Sealer {
  private readonly running = new Map<number, { job: Job; ended: Promise<unknown> }>();
  /** The volumes whose job may still need what it has made. */
  private readonly atWork = new Set<number>();
  private readonly tiers: Tiers;
  private readonly parts: JobParts;

  constructor(topology: Topology, keeper: Keeper, { secret, log, beforeStep }: JobOptions & { secret: string }) {
    this.tiers = new Tiers(topology.catalog, secret, log);
    const tender = new Tender(topology, keeper, this.tiers, (volume) => this.atWork.has(volume), log);
    this.parts = { topology, keeper, tender, log, beforeStep };
  }

  handlers(): Pick<MasterServer, Calls> {
    const { log } = this.parts;
    return {
      seal: unary(log, (request) => this.change(request, seal)),
      unseal: unary(log, (request) => this.change(request, unseal)),
      changeShards: unary(log, (request) => this.change(request, changeShards)),
      scrub: unary(log, (request) => this.inTurn(request.volume, (job) => scrub(job, request))),
      progress: unary(log, ({ volume }) => this.running.get(volume)?.job.progress() ?? WorkProgress.create()),
      setTierKeys: unary(log, (request) => this.tiers.setKeys(request).then(() => ({ changed: true }))),
    };
  }

  close(): void {
    this.parts.tender.close();
  }

  private change<Request extends { volume: number }>(
    request: Request,
    work: (job: Job, request: Request) => Promise<boolean>,
  ): Promise<SealedOutcome> {
    const { topology, keeper, tender } = this.parts;
    const { volume } = request;
    return this.inTurn(volume, async (job) => {
      this.atWork.add(volume);
      try {
        return { changed: await work(job, request) };
      } finally {
        await topology.refresh(topology.liveNodes);
        this.atWork.delete(volume);
        await keeper.exclusively(volume, () => tender.tend(volume));
      }
    });
  }

  private async inTurn<T>(volume: number, work: (job: Job) => Promise<T>): Promise<T> {
    const { topology, keeper, tender } = this.parts;
    while (this.running.has(volume)) await this.running.get(volume)?.ended;
    const job = new Job(volume, this.parts);
    const done = (async () => {
      await topology.refresh(topology.liveNodes);
      await keeper.exclusively(volume, () => tender.tend(volume));
      return work(job);
    })().finally(() => this.running.delete(volume));
    this.running.set(volume, { job, ended: done.catch(() => undefined) });
    // To the caller, "unavailable" would mean this master, and it would look for another.
    return done.catch((error: Error) => {
      throw error instanceof UnavailableError ? new FsError('EAGAIN', messageOf(error)) : error;
    });
  }
}
