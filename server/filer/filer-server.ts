import { join } from 'node:path';
import { Registry } from 'prom-client';
import { ClusterBlobStore } from '../../client/blobs/cluster-blob-store.js';
import { openDataDirectory } from '../../core/data-directory.js';
import type { Logger } from '../../core/log.js';
import { FilerService } from '../../proto/generated/filer.js';
import { addGauge, startRoleServer, type RunningServer } from '../common/role-server.js';
import { LevelStore } from '../common/store/level-store.js';
import { filerService } from './filer-service.js';
import { Filer } from './filer.js';
import { FORMAT_VERSION } from './storage/tables.js';

const BLOB_PATIENCE_MS = 60_000;

export interface FilerServerOptions {
  readonly dataDir: string;
  readonly host: string;
  readonly port: number;
  readonly masters: readonly string[];
  readonly secret: string;
  readonly log: Logger;
  readonly leaseMs?: number;
  readonly compactionDelayMs?: number;
}

export async function startFiler(options: FilerServerOptions): Promise<RunningServer> {
  const { masters, secret, log } = options;
  const cleanUps: (() => unknown)[] = [];
  async function stop(): Promise<void> {
    for (const cleanUp of cleanUps.splice(0).reverse()) await cleanUp();
  }
  try {
    const directory = await openDataDirectory(options.dataDir, { kind: 'filer', version: FORMAT_VERSION });
    cleanUps.push(() => directory.release());
    const store = await LevelStore.open(join(directory.path, 'store'));
    cleanUps.push(() => store.close());
    const blobs = new ClusterBlobStore({ masters: () => [...masters], secret, log, patienceMs: BLOB_PATIENCE_MS });
    cleanUps.push(() => blobs.close());
    const filer = await Filer.open({ ...options, store, blobs, onFailure: (error) => abandon(log, error) });
    cleanUps.push(
      () => filer.idle(),
      () => filer.stop(),
    );
    const services = [{ definition: FilerService, implementation: filerService(filer) }];
    const server = await startRoleServer({ ...options, role: 'filer', services, metrics: metricsOf(filer) });
    cleanUps.push(() => server.stop());
    return { address: server.address, stop };
  } catch (error) {
    await stop();
    throw error;
  }
}

/** LevelDB takes no more writes after a failed one until it is opened again. */
function abandon(log: Logger, error: Error): void {
  log.fatal(`the filer cannot write to its store (${error.message}): make room or mend the disk, then start it again`);
  process.exit(1);
}

function metricsOf({ parts: { sessions, leases, scheduler } }: Filer): Registry {
  const metrics = new Registry();
  addGauge(metrics, 'sfs_filer_sessions', 'Clients with a session', () => sessions.all().length);
  addGauge(metrics, 'sfs_filer_leases', 'Directories and files under a lease', () => leases.count);
  addGauge(metrics, 'sfs_filer_waiting_requests', 'Requests queued or awaiting a recall', () => scheduler.backlog);
  addGauge(metrics, 'sfs_filer_in_grace', '1 while known mounts are awaited', () => Number(sessions.inGrace));
  return metrics;
}
