import { join } from 'node:path';
import { Registry } from 'prom-client';
import { ClusterBlobStore } from '../../client/blobs/cluster-blob-store.js';
import { MasterConnection } from '../../client/master/master-connection.js';
import { RefusedError } from '../../client/rpc/rpc-client.js';
import { openDataDirectory } from '../../core/data-directory.js';
import type { Logger } from '../../core/log.js';
import { FilerService } from '../../proto/generated/filer.js';
import { LedServer, type Activity } from '../common/leadership/led-server.js';
import type { Term } from '../common/leadership/term.js';
import { addGauge, type RunningServer } from '../common/role-server.js';
import { LevelStore } from '../common/store/level-store.js';
import { filerService } from './filer-service.js';
import { Filer } from './filer.js';
import type { FilerParts } from './requests.js';
import { FORMAT_VERSION } from './storage/tables.js';

const BLOB_PATIENCE_MS = 60_000;
const SECRET_CHECK_MS = 5000;

export interface FilerServerOptions {
  readonly dataDir: string;
  readonly host: string;
  readonly port: number;
  readonly masters: readonly string[];
  readonly secret: string;
  /** A PostgreSQL URL, shared with standbys. Without one, the namespace is in `dataDir`. */
  readonly storeUrl?: string;
  readonly log: Logger;
  readonly leaseMs?: number;
  readonly compactionDelayMs?: number;
}

interface ActiveFiler extends Activity {
  readonly filer: Filer;
}

export async function startFiler(options: FilerServerOptions): Promise<RunningServer> {
  await checkSecret(options);
  const directory = await openDataDirectory(options.dataDir, { kind: 'filer', version: FORMAT_VERSION });
  try {
    const server: LedServer<ActiveFiler> = new LedServer({
      ...options,
      role: 'filer',
      definition: FilerService,
      metrics: metricsOf(() => server.active?.filer.parts),
      activate: (term) => activate(term, { ...options, dataDir: directory.path }),
    });
    await server.start();
    return { address: server.address, stop: () => server.stop().finally(() => directory.release()) };
  } catch (error) {
    directory.release();
    throw error;
  }
}

async function activate(term: Term, options: FilerServerOptions): Promise<ActiveFiler> {
  const { masters, secret, log } = options;
  const store = term.store ?? (await LevelStore.open(join(options.dataDir, 'store')));
  const blobs = new ClusterBlobStore({ masters: () => [...masters], secret, log, patienceMs: BLOB_PATIENCE_MS });
  const onFailure = (error: Error): void => (term.store ? term.end(error.message) : abandon(log, error));
  try {
    const filer = await Filer.open({ ...options, store, blobs, onFailure });
    term.onEnd(() => filer.stop());
    async function close(): Promise<void> {
      filer.stop();
      if (!term.store) await filer.idle();
      blobs.close();
      await store.close();
    }
    return { filer, service: filerService(filer), close };
  } catch (error) {
    blobs.close();
    await store.close();
    throw error;
  }
}

/** A master that is merely away is no reason not to start, so that roles start in any order. */
async function checkSecret({ masters, secret }: FilerServerOptions): Promise<void> {
  const master = new MasterConnection(() => masters, secret, SECRET_CHECK_MS);
  try {
    await master.call('capacity', {});
  } catch (error) {
    if (error instanceof RefusedError) throw error;
  } finally {
    master.close();
  }
}

/** LevelDB takes no more writes after a failed one until it is opened again. */
function abandon(log: Logger, error: Error): void {
  log.fatal(`the filer cannot write to its store (${error.message}): make room or mend the disk, then start it again`);
  process.exit(1);
}

function metricsOf(active: () => FilerParts | undefined): Registry {
  const metrics = new Registry();
  function add(name: string, help: string, read: (parts: FilerParts) => number): void {
    addGauge(metrics, name, help, () => {
      const parts = active();
      return parts ? read(parts) : 0;
    });
  }
  add('sfs_filer_sessions', 'Clients with a session', ({ sessions }) => sessions.all().length);
  add('sfs_filer_leases', 'Directories and files under a lease', ({ leases }) => leases.count);
  add('sfs_filer_waiting_requests', 'Requests queued or awaiting a recall', ({ scheduler }) => scheduler.backlog);
  add('sfs_filer_in_grace', '1 while known mounts are awaited', ({ sessions }) => Number(sessions.inGrace));
  return metrics;
}
