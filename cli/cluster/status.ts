// `sfs status` for the cluster: its space and servers, what is degraded, what is being done about it and what is stuck.

import { findingsOf, type Finding } from '../../client/maintenance/findings.js';
import { formatSize } from '../../core/units.js';
import type { ClusterStatus, ServerStatus } from '../../proto/generated/master.js';
import type { ClusterFlags } from '../options.js';
import { formatTable } from '../table.js';
import { askMaster } from './ask-master.js';

export async function showCluster(flags: ClusterFlags): Promise<void> {
  const { master, answer: status } = await askMaster(flags, (connection) => connection.call('status', {}));
  const findings = findingsOf(status);
  const problems = findings.flatMap(([kind, text]) => (kind === 'note' ? [] : text));
  console.log(
    flags.json ? JSON.stringify({ master, problems, ...status }, undefined, 2) : describe(master, status, findings),
  );
  if (problems.length > 0) process.exitCode = 1;
}

function describe(master: string, status: ClusterStatus, findings: Finding[]): string {
  const { usedBytes, garbageBytes, freeBytes, totalBytes } = status;
  const isHealthy = findings.every(([kind]) => kind === 'note');
  const summary = formatTable([
    ['cluster', `${status.clusterId} (${isHealthy ? 'healthy' : 'DEGRADED'})`],
    ['master', master],
    ['replication', status.defaultReplication],
    ['space', `${formatSize(freeBytes)} free of ${formatSize(totalBytes)}; all copies take ${formatSize(usedBytes)}`],
    ['garbage', formatSize(garbageBytes)],
    ...findings,
  ]);
  if (status.servers.length === 0) return summary;
  const heading = ['VOLUME SERVER', 'STATE', 'PLACE', 'VOLUMES', 'SIZE', 'GARBAGE', 'FREE'];
  return `${summary}\n\n${formatTable([heading, ...status.servers.map(rowOf)])}`;
}

function rowOf({ address, alive, dataCenter, rack, disks }: ServerStatus): string[] {
  const volumes = disks.flatMap((disk) => disk.volumes);
  const holdings = disks.flatMap((disk) => disk.holdings);
  const total = (sizes: number[]): string => formatSize(sizes.reduce((sum, size) => sum + size, 0));
  return [
    address,
    alive ? 'up' : 'AWAY',
    [dataCenter, rack].filter((name) => name !== '').join('/') || '-',
    String(volumes.length + holdings.length),
    total([...volumes, ...holdings].map((volume) => volume.sizeBytes)),
    total(volumes.map((volume) => volume.garbageBytes)),
    total(disks.map((disk) => disk.freeBytes)),
  ];
}
