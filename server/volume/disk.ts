/** One data directory and its volumes. A full or failing disk, or a bad volume, stops nothing but itself. */
import { readdir, rm, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { BulkError, Status } from '../../client/blobs/bulk-protocol.js';
import type { Blocks } from '../../core/blob-blocks.js';
import { openDataDirectory, type DataDirectory } from '../../core/data-directory.js';
import { hasCode, messageOf, OperatorError } from '../../core/errors.js';
import type { Logger } from '../../core/log.js';
import type {
  CreateVolumeRequest,
  DiskReport,
  VacuumOutcome,
  VacuumVolumesRequest,
  VolumeHeader,
} from '../../proto/generated/volume.js';
import { loadIdentity, saveIdentity, type DiskIdentity } from './disk-identity.js';
import { DiskSpace } from './disk-space.js';
import { PlainVolume } from './store/plain-volume.js';
import { recordBytesFor } from './store/record.js';
import { DATA_SUFFIX, DRAFT_SUFFIX, VolumeFile } from './store/volume-file.js';
import { brokenVolume, type BlobName, type Volume } from './store/volume.js';
import { VacuumQueue } from './vacuum-queue.js';

const FORMAT = { kind: 'volume', version: 1 };
const FIRST_STAMP = { epoch: 1, sequence: 0 };

export interface DiskOptions {
  readonly maxBytes?: number;
  readonly diskType?: string;
  readonly log: Logger;
  readonly onVacuumed: (reclaimedBytes: number) => void;
}

export class Disk {
  readonly volumes = new Map<number, Volume>();
  private readonly space: DiskSpace;
  private readonly vacuums: VacuumQueue;
  private readonly log: Logger;

  private constructor(
    private readonly directory: DataDirectory,
    public identity: DiskIdentity,
    private readonly options: DiskOptions,
  ) {
    this.log = options.log;
    this.space = new DiskSpace(directory.path, options.maxBytes);
    const onVacuumed = (reclaimedBytes: number): void => {
      this.countUsed();
      options.onVacuumed(reclaimedBytes);
    };
    this.vacuums = new VacuumQueue(this.volumes, onVacuumed, this.log);
  }

  static async open(path: string, options: DiskOptions): Promise<Disk> {
    const directory = await openDataDirectory(path, FORMAT);
    try {
      const disk = new Disk(directory, await loadIdentity(directory.path), options);
      await disk.loadVolumes();
      await disk.measure();
      return disk;
    } catch (error) {
      directory.release();
      throw error instanceof OperatorError ? error : new OperatorError(`cannot open ${path}: ${messageOf(error)}`);
    }
  }

  get path(): string {
    return this.directory.path;
  }

  async joinCluster(clusterId: string): Promise<void> {
    if (this.identity.clusterId === '') this.identity = await saveIdentity(this.path, { ...this.identity, clusterId });
  }

  /** Brings the free space up to date. A vacuum's copy lives in the reserve, and must not count against it twice. */
  async measure(): Promise<void> {
    const { steps } = this.vacuums;
    this.countUsed();
    await this.space
      .measure(() => steps % 2 === 0 && steps === this.vacuums.steps)
      .catch((error: unknown) => this.log.error({ err: error }, `cannot measure the free space of ${this.path}`));
  }

  report(): DiskReport {
    const { totalBytes, freeBytes } = this.space;
    return {
      id: this.identity.diskId,
      path: this.path,
      diskType: this.options.diskType ?? '',
      totalBytes,
      freeBytes: Math.max(0, freeBytes),
      freeAfterVacuumBytes: Math.max(0, freeBytes + this.vacuums.reclaimableBytes),
      volumes: [...this.volumes.values()].map((volume) => volume.report()),
    };
  }

  async createVolume({ id, volumeClass, sizeLimitBytes }: CreateVolumeRequest): Promise<void> {
    const fields = {
      clusterId: this.identity.clusterId,
      id,
      volumeClass,
      sizeLimitBytes,
      vacuumedThrough: FIRST_STAMP,
    };
    let draft: VolumeFile | undefined;
    try {
      draft = await VolumeFile.draft(join(this.path, String(id)), fields, this.log);
      await draft.publish();
    } catch (error) {
      if (isOutOfSpace(error)) this.space.noteRefusal();
      await draft?.discard();
      throw error;
    }
    this.adopt(draft);
    this.log.info({ volume: id }, `created a volume in ${this.path}`);
  }

  async write(volume: Volume, name: BlobName, blocks: Blocks): Promise<void> {
    const bytes = recordBytesFor(blocks.data.length);
    if (bytes > this.space.freeBytes) throw new BulkError(Status.Full, `${this.path} is full`);
    this.space.charge(bytes);
    try {
      await volume.write(name, blocks);
    } catch (error) {
      this.space.charge(-bytes);
      if (!isOutOfSpace(error)) throw error;
      this.space.noteRefusal();
      throw new BulkError(Status.Full, `${this.path} is full`);
    }
  }

  /** With `wantedBytes`, it stops once that much is free. */
  vacuum({ garbageThreshold, wantedBytes, volume }: VacuumVolumesRequest): Promise<VacuumOutcome[]> {
    return this.vacuums.run(garbageThreshold, () => wantedBytes > 0 && this.space.freeBytes >= wantedBytes, volume);
  }

  startDueVacuums(): void {
    this.vacuums.sweep();
  }

  async close(): Promise<void> {
    await this.vacuums.stop();
    await Promise.allSettled([...this.volumes.values()].map((volume) => volume.close()));
    this.directory.release();
  }

  private countUsed(): void {
    this.space.setUsed([...this.volumes.values()].reduce((sum, volume) => sum + volume.diskBytes, 0));
  }

  private adopt(file: VolumeFile): void {
    this.space.allowForVolume(file.header.sizeLimitBytes);
    this.volumes.set(file.header.id, new PlainVolume(file, () => this.space.volumeLimitBytes, this.log));
  }

  private async loadVolumes(): Promise<void> {
    for (const name of await readdir(this.path)) {
      const [, id, suffix, draft] = /^([1-9]\d{0,8})(\.vol|\.idx)(\.new)?$/.exec(name) ?? [];
      if (draft === DRAFT_SUFFIX) await rm(join(this.path, name));
      else if (suffix === DATA_SUFFIX) await this.loadVolume(Number(id));
    }
  }

  private async loadVolume(id: number): Promise<void> {
    const stem = join(this.path, String(id));
    try {
      this.adopt(await VolumeFile.open(stem, this.log, (header) => this.checkHeader(id, header)));
    } catch (error) {
      const problem = `${stem}${DATA_SUFFIX} cannot be opened: ${messageOf(error)}`;
      this.log.error({ volume: id }, problem);
      const stats = await stat(stem + DATA_SUFFIX).catch(() => undefined);
      this.volumes.set(id, brokenVolume(id, stats?.size ?? 0, problem));
    }
  }

  private checkHeader(id: number, header: VolumeHeader): void {
    if (header.id !== id) throw new Error(`it holds volume ${header.id}`);
    // A directory that lost its identity file still belongs where its volumes do.
    if (this.identity.clusterId === '') this.identity = { ...this.identity, clusterId: header.clusterId };
    if (header.clusterId !== this.identity.clusterId) throw new Error(`it belongs to cluster ${header.clusterId}`);
  }
}

function isOutOfSpace(error: unknown): boolean {
  return hasCode(error, 'ENOSPC', 'EDQUOT');
}
