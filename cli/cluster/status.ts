// `sfs status` for the cluster: its space, its volume servers, and what is wrong with it.

import type { ClusterStatus, ServerStatus } from '../../proto/generated/master.js';
import type { ClusterFlags } from '../options.js';
import { formatTable } from '../table.js';
import { formatSize } from '../values.js';
import { askMaster } from './ask-master.js';

export async function showCluster(flags: ClusterFlags): Promise<void> {
  const { master, answer: status } = await askMaster(flags, (connection) => connection.call('status', {}));
  const problems = problemsOf(status);
  console.log(
    flags.json ? JSON.stringify({ master, problems, ...status }, undefined, 2) : describe(master, status, problems),
  );
  if (problems.length > 0) process.exitCode = 1;
}

function problemsOf({ servers, awayVolumes }: ClusterStatus): string[] {
  const volumes = servers.flatMap((server) => server.disks.flatMap((disk) => disk.volumes));
  return [
    ...(servers.length === 0 ? ['no volume server has joined; start one with sfs volume'] : []),
    ...servers.filter((server) => !server.alive).map((server) => `the volume server ${server.address} is away`),
    ...(awayVolumes.length > 0 ? [`no live server holds these volumes: ${awayVolumes.join(', ')}`] : []),
    ...volumes.filter((volume) => volume.problem !== '').map((volume) => `volume ${volume.id}: ${volume.problem}`),
  ];
}

function describe(master: string, status: ClusterStatus, problems: string[]): string {
  const { usedBytes, garbageBytes, freeBytes, totalBytes } = status;
  const summary = formatTable([
    ['cluster', `${status.clusterId} (${problems.length === 0 ? 'healthy' : 'DEGRADED'})`],
    ['master', master],
    ['space', `${formatSize(usedBytes)} used, ${formatSize(freeBytes)} free of ${formatSize(totalBytes)}`],
    ['garbage', formatSize(garbageBytes)],
    ...problems.map((problem) => ['PROBLEM', problem]),
  ]);
  if (status.servers.length === 0) return summary;
  const heading = ['VOLUME SERVER', 'STATE', 'PLACE', 'VOLUMES', 'SIZE', 'GARBAGE', 'FREE'];
  return `${summary}\n\n${formatTable([heading, ...status.servers.map(rowOf)])}`;
}

function rowOf({ address, alive, dataCenter, rack, disks }: ServerStatus): string[] {
  const volumes = disks.flatMap((disk) => disk.volumes);
  const total = (sizes: number[]): string => formatSize(sizes.reduce((sum, size) => sum + size, 0));
  return [
    address,
    alive ? 'up' : 'AWAY',
    [dataCenter, rack].filter((name) => name !== '').join('/') || '-',
    String(volumes.length),
    total(volumes.map((volume) => volume.sizeBytes)),
    total(volumes.map((volume) => volume.garbageBytes)),
    total(disks.map((disk) => disk.freeBytes)),
  ];
}
