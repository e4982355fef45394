import { Counter, Registry } from 'prom-client';
import { addGauge, startRoleServer, type RoleServerOptions, type RunningServer } from '../common/role-server.js';
import type { Counts } from './reconciler.js';
import type { Sync } from './sync.js';

const COUNTERS: [keyof Counts, string, string][] = [
  ['copied', 'copied', 'Files, directories and links copied'],
  ['removed', 'removed', 'Names removed'],
  ['conflicts', 'conflicts', 'Files that both sides had changed'],
  ['sentBytes', 'sent_bytes', 'Bytes of files sent'],
];

export function serveMetrics(
  sync: Sync,
  place: Pick<RoleServerOptions, 'host' | 'port' | 'secret' | 'log'>,
): Promise<RunningServer> {
  const metrics = new Registry();
  addGauge(
    metrics,
    'sfs_sync_lag_seconds',
    'Age of the oldest change not carried over',
    () => sync.progress().lagMs / 1000,
  );
  addGauge(metrics, 'sfs_sync_pending_paths', 'Paths still to look at', () => sync.progress().pending);
  addGauge(metrics, 'sfs_sync_failing_paths', 'Paths that keep failing', () => sync.progress().failing);
  for (const [count, name, help] of COUNTERS) {
    function collect(this: Counter): void {
      this.reset();
      this.inc(sync.progress()[count]);
    }
    metrics.registerMetric(new Counter({ name: `sfs_sync_${name}_total`, help, registers: [], collect }));
  }
  return startRoleServer({ ...place, role: 'sync', services: [], metrics });
}
