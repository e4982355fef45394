/**
 * Chooses the volumes that a writer fills, and grows new ones. It says ENOSPC only on fresh word from every server
 * that might have room, and only when no vacuum would help.
 */
import { UnavailableError } from '../../client/rpc/rpc-client.js';
import { MAX_BLOB_BYTES, storedBytesBound } from '../../core/blob-blocks.js';
import { FsError, messageOf } from '../../core/errors.js';
import type { Logger } from '../../core/log.js';
import type { AssignVolumesRequest, WriteTarget } from '../../proto/generated/master.js';
import { VolumeClass, type DiskReport, type VolumeReport } from '../../proto/generated/volume.js';
import type { Topology } from './topology.js';
import type { VolumeNode } from './volume-node.js';

/** One writer spreads over this many disks. */
const MAX_TARGETS = 4;
/** A volume with less than this share of its size to spare would send its writer straight back. */
const MIN_ROOM_SHARE = 1 / 32;
/** A server that is away may have room, so it keeps writers waiting rather than told ENOSPC for this long. */
const EXPECTED_BACK_MS = 10 * 60_000;
const SINGLE_COPY = '000';

interface Need {
  readonly volumeClass: VolumeClass;
  readonly bytes: number;
  readonly filling: ReadonlySet<number>;
}

interface Candidate {
  readonly node: VolumeNode;
  readonly disk: DiskReport;
}

function keyOf({ collection, replication, ttlSeconds, diskType }: VolumeClass): string {
  return JSON.stringify([collection, replication, ttlSeconds, diskType]);
}

function needOf(request: AssignVolumesRequest): Need {
  const volumeClass = VolumeClass.create(request.volumeClass);
  volumeClass.replication ||= SINGLE_COPY;
  if (volumeClass.replication !== SINGLE_COPY) {
    throw new FsError('EINVAL', `replication ${JSON.stringify(volumeClass.replication)} cannot be met: only 000 can`);
  }
  if (!/^[\w.-]{0,255}$/.test(volumeClass.collection)) {
    throw new FsError(
      'EINVAL',
      'the name of a collection is at most 255 letters, digits, dots, dashes and underscores',
    );
  }
  if (request.sizeBytes > MAX_BLOB_BYTES) throw new FsError('EFBIG', `a blob has at most ${MAX_BLOB_BYTES} bytes`);
  return { volumeClass, bytes: storedBytesBound(request.sizeBytes), filling: new Set(request.filling) };
}

function writableVolume(disk: DiskReport, need: Need): VolumeReport | undefined {
  const key = keyOf(need.volumeClass);
  return disk.volumes.find(({ id, volumeClass, roomBytes, sizeBytes, blobCount, garbageBytes, problem }) => {
    const isEmpty = blobCount === 0 && garbageBytes === 0;
    const hasRoom = roomBytes >= Math.max(need.bytes, sizeBytes * MIN_ROOM_SHARE) || (isEmpty && roomBytes > 0);
    return hasRoom && !problem && !need.filling.has(id) && volumeClass !== undefined && keyOf(volumeClass) === key;
  });
}

export class Allocator {
  private readonly growing = new Map<string, Promise<void>>();
  private readonly vacuuming = new Set<VolumeNode>();

  constructor(
    private readonly topology: Topology,
    private readonly volumeSizeBytes: number,
    private readonly log: Logger,
  ) {}

  async assign(request: AssignVolumesRequest): Promise<WriteTarget[]> {
    const need = needOf(request);
    const likely = this.candidates(need).slice(0, MAX_TARGETS);
    let targets = await this.targetsOn([...new Set(likely.map(({ node }) => node))], need);
    if (targets.length === 0) targets = await this.targetsOn(this.topology.liveNodes, need);
    if (targets.length === 0) throw this.explainNoRoom(need);
    // A listing must cover every volume that a blob may be in, also after a crash.
    await this.topology.catalog.settle();
    return targets;
  }

  /** The live disks with room, in a random order that favours the emptier ones. */
  private candidates(need: Need): Candidate[] {
    return this.disksFor(need, this.topology.liveNodes)
      .filter(({ disk }) => disk.freeBytes >= need.bytes)
      .map((candidate) => ({ candidate, rank: Math.log(Math.random()) / candidate.disk.freeBytes }))
      .sort((a, b) => b.rank - a.rank)
      .map(({ candidate }) => candidate);
  }

  private disksFor(need: Need, nodes: readonly VolumeNode[]): Candidate[] {
    const all = nodes.flatMap((node) => node.report.disks.map((disk) => ({ node, disk })));
    return all.filter(({ disk }) => disk.diskType === need.volumeClass.diskType);
  }

  private async targetsOn(nodes: readonly VolumeNode[], need: Need): Promise<WriteTarget[]> {
    await this.topology.refresh(nodes);
    const chosen = this.candidates(need).filter(({ node }) => nodes.includes(node));
    const targets = await Promise.all(chosen.slice(0, MAX_TARGETS).map((candidate) => this.targetOn(candidate, need)));
    return targets.filter((target) => target !== undefined);
  }

  private async targetOn(candidate: Candidate, need: Need): Promise<WriteTarget | undefined> {
    const { node } = candidate;
    if (writableVolume(candidate.disk, need) === undefined) await this.grow(candidate, need.volumeClass);
    const disk = node.report.disks.find(({ id }) => id === candidate.disk.id);
    const volume = disk && writableVolume(disk, need);
    if (disk === undefined || volume === undefined) return undefined;
    const roomBytes = Math.max(need.bytes, Math.min(volume.roomBytes, disk.freeBytes));
    return { volume: volume.id, primary: node.location(this.topology.catalog.clusterId), roomBytes };
  }

  /** Writers that need the same kind of volume on one disk at the same time share one. */
  private grow(candidate: Candidate, volumeClass: VolumeClass): Promise<void> {
    const key = candidate.disk.id + keyOf(volumeClass);
    const growth = this.growing.get(key) ?? this.create(candidate, volumeClass).finally(() => this.growing.delete(key));
    this.growing.set(key, growth);
    return growth;
  }

  private async create({ node, disk }: Candidate, volumeClass: VolumeClass): Promise<void> {
    const id = await this.topology.catalog.assignVolumeId();
    try {
      const request = { diskId: disk.id, id, volumeClass, sizeLimitBytes: this.volumeSizeBytes };
      await this.topology.acceptFrom(node, await node.createVolume(request));
    } catch (error) {
      this.log.warn(`cannot create volume ${id} on ${node.address}: ${messageOf(error)}`);
    }
  }

  private explainNoRoom(need: Need): Error {
    const { topology } = this;
    const expected = topology.nodes.filter((node) => node.silentMs < EXPECTED_BACK_MS);
    const hopeful = this.disksFor(need, expected).filter(({ disk }) => disk.freeAfterVacuumBytes >= need.bytes);
    const littered = hopeful.filter(({ node, disk }) => node.isAlive && disk.freeBytes < need.bytes);
    for (const { node } of littered) this.makeRoom(node, need.bytes);
    if (littered.length > 0) return new UnavailableError('the cluster is full until a vacuum has made room');
    const isAnyAway = expected.some((node) => !node.isAlive);
    const isAnyUnheard = topology.uptimeMs < EXPECTED_BACK_MS && topology.unheardDisks().length > 0;
    if (hopeful.length > 0 || isAnyAway || isAnyUnheard || topology.liveNodes.length === 0) {
      return new UnavailableError('no volume server that has room is available');
    }
    return new FsError('ENOSPC', 'the cluster is full');
  }

  private makeRoom(node: VolumeNode, wantedBytes: number): void {
    if (this.vacuuming.has(node)) return;
    this.vacuuming.add(node);
    void this.topology.vacuum(node, { garbageThreshold: 0, wantedBytes }).then(() => this.vacuuming.delete(node));
  }
}
