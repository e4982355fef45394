/** The master role: it knows the volumes and where they are, and hands out keys. No blob passes through it. */
import { Registry } from 'prom-client';
import { openDataDirectory } from '../../core/data-directory.js';
import { OperatorError } from '../../core/errors.js';
import type { Logger } from '../../core/log.js';
import { GiB, MiB } from '../../core/units.js';
import { MasterService, type ClusterStatus } from '../../proto/generated/master.js';
import { addGauge, startRoleServer, type RunningServer } from '../common/role-server.js';
import { catalogFile } from './catalog-file.js';
import { Catalog } from './catalog.js';
import { statusOf } from './cluster-status.js';
import { masterService } from './master-service.js';
import { Topology } from './topology.js';

const FORMAT = { kind: 'master', version: 1 };
/** An index addresses 32 GiB, and a full volume still takes tombstones. */
const VOLUME_SIZE = { minBytes: MiB, defaultBytes: GiB, maxBytes: 16 * GiB };

export interface MasterOptions {
  readonly dataDir: string;
  readonly host: string;
  readonly port: number;
  readonly secret: string;
  /** For new volumes. */
  readonly volumeSizeBytes?: number;
  readonly log: Logger;
}

export async function startMaster(options: MasterOptions): Promise<RunningServer> {
  const { host, port, secret, log, volumeSizeBytes = VOLUME_SIZE.defaultBytes } = options;
  if (!(volumeSizeBytes >= VOLUME_SIZE.minBytes && volumeSizeBytes <= VOLUME_SIZE.maxBytes)) {
    throw new OperatorError(`the volume size must be from 1MiB to 16GiB, not ${volumeSizeBytes} bytes`);
  }
  const directory = await openDataDirectory(options.dataDir, FORMAT);
  try {
    const catalog = await Catalog.open(catalogFile(directory.path));
    const topology = new Topology(catalog, secret, log);
    const metrics = metricsOf(() => statusOf(topology, volumeSizeBytes));
    const services = [{ definition: MasterService, implementation: masterService(topology, volumeSizeBytes, log) }];
    const server = await startRoleServer({ role: 'master', host, port, secret, log, services, metrics });
    async function stop(): Promise<void> {
      await server.stop();
      topology.close();
      await catalog.close();
      directory.release();
    }
    return { address: server.address, stop };
  } catch (error) {
    directory.release();
    throw error;
  }
}

function metricsOf(status: () => ClusterStatus): Registry {
  const metrics = new Registry();
  const countServers = (alive: boolean): number => status().servers.filter((server) => server.alive === alive).length;
  addGauge(metrics, 'sfs_master_live_servers', 'Volume servers that report', () => countServers(true));
  addGauge(metrics, 'sfs_master_away_servers', 'Volume servers that are silent', () => countServers(false));
  addGauge(metrics, 'sfs_master_away_volumes', 'Volumes on no live server', () => status().awayVolumes.length);
  addGauge(metrics, 'sfs_master_total_bytes', 'Capacity of the cluster', () => status().totalBytes);
  addGauge(metrics, 'sfs_master_free_bytes', 'Room for writes, garbage included', () => status().freeBytes);
  addGauge(metrics, 'sfs_master_garbage_bytes', 'Bytes that a vacuum would free', () => status().garbageBytes);
  return metrics;
}
