// The filer for one term. It serves clients unless it is importing, or the master says that it belongs elsewhere.

import { MasterConnection } from '../../client/master/master-connection.js';
import { atMost, sleep } from '../../core/clock.js';
import { OperatorError } from '../../core/errors.js';
import { Mutex } from '../../core/mutex.js';
import type { DumpEnd, DumpPart } from '../../proto/generated/maintenance.js';
import { RestoreRequest, type Pair } from '../../proto/generated/master.js';
import type { KeyValueStore } from '../common/store/store.js';
import { Filer, type FilerOptions } from './filer.js';
import { exportStore, readSuperblock } from './maintenance/export.js';
import { checkHeader, Import, undoUnfinishedImport } from './maintenance/import.js';
import { mismatchOf, PairedBlobStore, WrongClusterError } from './pairing.js';

const BLOB_PATIENCE_MS = 60_000;
const PAIR_EVERY_MS = 1000;
/** Each holds a snapshot, and a connection to the database. */
const MAX_EXPORTS = 4;

export interface ActiveFilerOptions extends Omit<FilerOptions, 'blobs'> {
  readonly address: string;
  /** Differs between a store and a copy of it. */
  readonly storePlace: string;
  readonly secret: string;
}

export class ActiveFiler {
  /** Absent while clients are refused. */
  filer: Filer | undefined;
  /** As the master last named it. */
  clusterId = '';
  private refusal = new OperatorError('the filer is starting');
  private readonly store: KeyValueStore;
  private readonly master: MasterConnection;
  private readonly blobs: PairedBlobStore;
  /** Held while the filer is opened or closed, and throughout an import. */
  private readonly turn = new Mutex();
  private isImporting = false;
  private isStopped = false;
  private exports = 0;

  constructor(private readonly options: ActiveFilerOptions) {
    const { store, secret, log } = options;
    const masters = (): readonly string[] => options.masters;
    this.store = store;
    this.master = new MasterConnection(masters, secret);
    this.blobs = new PairedBlobStore({ masters, secret, log, patienceMs: BLOB_PATIENCE_MS }, () => this.claim());
  }

  /** Fails if the master says within `waitMs` that it leads another cluster. */
  async start(waitMs: number): Promise<void> {
    await this.resume();
    const first = this.checkPairing();
    await atMost(waitMs, first);
    // A namespace that the cluster has replaced stays up, so that it can be exported or replaced in turn.
    if (!this.filer && this.refusal instanceof WrongClusterError) throw this.refusal;
    void first.then(() => this.keepChecking());
  }

  serving(): Filer {
    if (!this.filer) throw this.refusal;
    return this.filer;
  }

  async *export(): AsyncGenerator<DumpPart> {
    if (this.isImporting) throw new OperatorError('the filer is importing a backup');
    if (this.exports >= MAX_EXPORTS) throw new OperatorError(`${MAX_EXPORTS} exports or checks are running: wait`);
    this.exports++;
    try {
      yield* exportStore(this.store);
    } finally {
      this.exports--;
    }
  }

  async import(parts: AsyncIterableIterator<DumpPart>): Promise<DumpEnd> {
    const { clusterId } = checkHeader((await parts.next()).value as DumpPart | undefined);
    return this.turn.run(async () => {
      await this.checkEmpty();
      this.isImporting = true;
      try {
        await this.suspend(new OperatorError('the filer is importing a backup'));
        await this.checkEmpty();
        await this.master.call('restore', RestoreRequest.create({ clusterId }));
        return await new Import(this.store, (request) => this.master.call('restore', request)).run(parts);
      } finally {
        await this.resume().catch((error: Error) => this.isStopped || this.options.onFailure(error));
        await this.compare().catch(() => {});
        this.isImporting = false;
      }
    });
  }

  /** Resolves when what was staged is committed, which a store that has failed never does. */
  async stop(): Promise<void> {
    this.isStopped = true;
    this.master.close();
    const suspended = this.suspend(new OperatorError('the filer is stopping'));
    this.blobs.close();
    await suspended;
  }

  private async checkEmpty(): Promise<void> {
    const { inodeCount, clusterId } = await readSuperblock(this.store);
    if (inodeCount > 1 || clusterId !== '') {
      throw new OperatorError(
        "the filer's namespace is not empty, or has held data: import into a filer with a new store",
      );
    }
    if (this.filer?.parts.sessions.all().some(({ mount, connection }) => mount && connection?.open)) {
      throw new OperatorError('the filer is mounted: unmount it everywhere, then import');
    }
  }

  private async resume(): Promise<void> {
    await undoUnfinishedImport(this.store);
    const filer = await Filer.open({ ...this.options, blobs: this.blobs });
    if (this.isStopped) filer.stop();
    else this.filer = filer;
  }

  private async suspend(refusal: OperatorError): Promise<void> {
    const { filer } = this;
    this.filer = undefined;
    this.refusal = refusal;
    filer?.stop();
    await filer?.idle();
  }

  private async keepChecking(): Promise<void> {
    for (await sleep(PAIR_EVERY_MS); !this.isStopped; await sleep(PAIR_EVERY_MS)) {
      await this.checkPairing();
    }
  }

  /** A master that gives no verdict changes nothing. */
  private checkPairing(): Promise<void> {
    return this.turn.run(() => this.compare()).catch(() => {});
  }

  private async compare(): Promise<void> {
    const { mismatch } = await this.pair(false);
    if (this.isStopped) return;
    if (mismatch && this.filer) this.options.log.error(`refusing clients: ${mismatch.message}`);
    if (mismatch) await this.suspend(mismatch);
    else if (!this.filer) await this.resume();
  }

  private async pair(claim: boolean): Promise<{ pair: Pair; isRecorded: boolean; mismatch?: OperatorError }> {
    const { clusterId, namespaceId } = await readSuperblock(this.store);
    const { address: filerAddress, storePlace } = this.options;
    const pair = await this.master.call('pair', { clusterId, namespaceId, claim, filerAddress, storePlace });
    const mismatch = mismatchOf({ clusterId, namespaceId }, pair);
    if (!mismatch) this.clusterId = pair.clusterId;
    return { pair, mismatch, isRecorded: clusterId !== '' };
  }

  private async claim(): Promise<void> {
    const { pair, isRecorded, mismatch } = await this.pair(true);
    if (mismatch) throw mismatch;
    if (isRecorded) return;
    await this.serving().parts.scheduler.run('session', async ({ transaction }) => {
      (await transaction.editSuperblock()).clusterId = pair.clusterId;
    });
  }
}
