/** One volume server, as the master sees it: its latest report, and a way to call it. */
import { parseAddress } from '../../client/rpc/address.js';
import { callUnary, createRpcClient } from '../../client/rpc/rpc-client.js';
import type { Location } from '../../proto/generated/master.js';
import {
  VolumeControlClient,
  type CreateVolumeRequest,
  type ServerReport,
  type VacuumVolumesRequest,
  type VacuumVolumesResponse,
} from '../../proto/generated/volume.js';

/** A server that has been silent for this long is away. */
export const SILENCE_MS = 6000;
const REPORT_TIMEOUT_MS = 2000;
const CREATE_TIMEOUT_MS = 20_000;
/** Keepalives notice a dead server long before this. */
const VACUUM_TIMEOUT_MS = 24 * 3600_000;

export function isWildcard(host: string): boolean {
  return host === '0.0.0.0' || host === '::';
}

export class VolumeNode {
  private heardAtMs = performance.now();
  private isSuspect = false;
  private volumeIds = new Set<number>();
  private client: VolumeControlClient;

  constructor(
    public report: ServerReport,
    private readonly secret: string,
  ) {
    this.client = createRpcClient(VolumeControlClient, report.address, secret);
    this.update(report);
  }

  get address(): string {
    return this.report.address;
  }

  get silentMs(): number {
    return performance.now() - this.heardAtMs;
  }

  get isAlive(): boolean {
    return !this.isSuspect && this.silentMs < SILENCE_MS;
  }

  holds(volume: number): boolean {
    return this.volumeIds.has(volume);
  }

  location(clusterId: string): Location {
    const { host } = parseAddress(this.address);
    const { bulkPort, dataCenter, rack } = this.report;
    return { host: isWildcard(host) ? '' : host, bulkPort, clusterId, dataCenter, rack };
  }

  /** A report that was overtaken on its way, as by the answer to a volume's creation, shows life and nothing else. */
  update(report: ServerReport): void {
    this.heardAtMs = performance.now();
    this.isSuspect = false;
    if (report.incarnation !== this.report.incarnation) this.reconnect();
    else if (report.sequence < this.report.sequence) return;
    this.report = report;
    this.volumeIds = new Set(report.disks.flatMap((disk) => disk.volumes.map(({ id }) => id)));
  }

  /** It failed a call, and counts as away until it is heard from again. */
  suspect(): void {
    this.isSuspect = true;
  }

  fetchReport(): Promise<ServerReport> {
    return callUnary(this.client.report.bind(this.client), {}, REPORT_TIMEOUT_MS);
  }

  createVolume(request: CreateVolumeRequest): Promise<ServerReport> {
    return callUnary(this.client.createVolume.bind(this.client), request, CREATE_TIMEOUT_MS);
  }

  vacuum(request: VacuumVolumesRequest): Promise<VacuumVolumesResponse> {
    return callUnary(this.client.vacuumVolumes.bind(this.client), request, VACUUM_TIMEOUT_MS);
  }

  close(): void {
    this.client.close();
  }

  /** A channel that failed while the server was down would go on refusing calls until its backoff ends. */
  private reconnect(): void {
    this.client.close();
    this.client = createRpcClient(VolumeControlClient, this.address, this.secret);
  }
}
