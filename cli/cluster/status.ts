// `sfs status` for the cluster: its space and servers, what is degraded, what is being done about it and what is stuck.

import { explainUnmet } from '../../core/placement/replication.js';
import { formatSize } from '../../core/units.js';
import type { ClusterStatus, ServerStatus } from '../../proto/generated/master.js';
import type { ClusterFlags } from '../options.js';
import { sealedFindings, type VolumeFinding } from '../sealed/findings.js';
import { formatTable } from '../table.js';
import { askMaster } from './ask-master.js';

/** A line names this many volumes. `--json` has them all. */
const MAX_NAMED = 12;

/** Any but a note puts data at risk. */
type Finding = readonly [kind: 'PROBLEM' | 'DEGRADED' | 'STUCK' | 'note', text: string];

export async function showCluster(flags: ClusterFlags): Promise<void> {
  const { master, answer: status } = await askMaster(flags, (connection) => connection.call('status', {}));
  const findings = [...serverFindings(status), ...volumeFindings(status), ...activityOf(status)];
  const problems = findings.flatMap(([kind, text]) => (kind === 'note' ? [] : text));
  console.log(
    flags.json ? JSON.stringify({ master, problems, ...status }, undefined, 2) : describe(master, status, findings),
  );
  if (problems.length > 0) process.exitCode = 1;
}

function serverFindings({ servers, degraded, defaultReplication, layout }: ClusterStatus): Finding[] {
  if (servers.length === 0) return [['PROBLEM', 'no volume server has joined; start one with sfs volume']];
  const usable = layout?.disks.filter(({ isUp, isDraining }) => isUp && !isDraining) ?? [];
  const unmet = explainUnmet(defaultReplication, usable);
  const findings: Finding[] = [];
  // What has been copied again no longer depends on the server or the disk that lost it.
  const kind = unmet !== undefined || degraded.length > 0 ? 'PROBLEM' : 'note';
  for (const { address, alive, disks } of servers) {
    if (!alive) findings.push([kind, `the volume server ${address} is away`]);
    for (const { path, problem, volumes } of alive ? disks : []) {
      if (problem) findings.push([kind, `${path} on ${address} takes no writes: ${problem}`]);
      for (const volume of volumes) if (volume.problem) findings.push(['PROBLEM', `volume ${volume.id}: ${volume.problem}`]);
    }
  }
  return unmet === undefined ? findings : [...findings, ['PROBLEM', `nothing can be written, as ${unmet}`]];
}

/** Volumes that fare alike share a line. */
function volumeFindings(status: ClusterStatus): Finding[] {
  const plain = status.degraded.map(({ volume, copies, wantedCopies, outlook, stuck }): VolumeFinding => {
    return { volume, kind: stuck ? 'STUCK' : 'DEGRADED', text: `${copies} of ${wantedCopies} copies: ${outlook}` };
  });
  const groups = new Map<string, VolumeFinding[]>();
  for (const finding of [...plain, ...sealedFindings(status)]) {
    groups.set(finding.text, [...(groups.get(finding.text) ?? []), finding]);
  }
  return [...groups].map(([text, volumes]) => {
    const named = volumes.slice(0, MAX_NAMED).map(({ volume }) => volume);
    const more = volumes.length > MAX_NAMED ? ` and ${volumes.length - MAX_NAMED} more` : '';
    const subject = volumes.length === 1 ? `volume ${named.join()} has` : `volumes ${named.join(', ')}${more} have`;
    return [volumes[0]?.kind ?? 'note', `${subject} ${text}`];
  });
}

function activityOf({ layout, sealed }: ClusterStatus): Finding[] {
  const { disks = [], volumes = [], transfers = [] } = layout ?? {};
  const copying = transfers.map(
    ({ volume, toServer, doneBytes, totalBytes }) =>
      `copying volume ${volume} to ${toServer}: ${formatSize(doneBytes)} of ${formatSize(totalBytes)}`,
  );
  const draining = disks
    .filter(({ isDraining }) => isDraining)
    .map(({ id, path, server }) => {
      const left = volumes.filter(({ copies }) => copies.includes(id)).length + sealed.filter(({ shards }) => shards.some(({ diskId }) => diskId === id)).length;
      return `${path} on ${server} ${left === 0 ? 'is drained' : `is draining, with ${left} left to move`}`;
    });
  return [...copying, ...draining].map((text) => ['note', text]);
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
