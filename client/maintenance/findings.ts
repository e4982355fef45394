// What is degraded in a cluster, what is being done about it and what is stuck, for `sfs status` and the dashboard.

import { groupBy } from '../../core/group-by.js';
import { explainUnmet } from '../../core/placement/replication.js';
import { missingShards, planShardRepair } from '../../core/placement/shards.js';
import { describeSurvival, formatCode, survivalOf } from '../../core/placement/survival.js';
import { formatSize } from '../../core/units.js';
import type { ClusterStatus } from '../../proto/generated/master.js';
import { describeRemote } from '../tier/bucket.js';
import { shardLayoutOf } from './shard-layout.js';

/** A line names this many volumes. `sfs status --json` has them all. */
const MAX_NAMED = 12;

/** Any but a note puts data at risk. */
export type Finding = readonly [kind: 'PROBLEM' | 'DEGRADED' | 'STUCK' | 'note', text: string];

interface VolumeFinding {
  readonly kind: 'DEGRADED' | 'STUCK' | 'note';
  readonly volume: number;
  /** Follows "volume 3 has". */
  readonly text: string;
}

export function findingsOf(status: ClusterStatus): Finding[] {
  return [...serverFindings(status), ...volumeFindings(status), ...activityOf(status)];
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
      for (const volume of volumes)
        if (volume.problem) findings.push(['PROBLEM', `volume ${volume.id}: ${volume.problem}`]);
    }
  }
  return unmet === undefined ? findings : [...findings, ['PROBLEM', `nothing can be written, as ${unmet}`]];
}

/** Volumes that fare alike share a line. */
function volumeFindings(status: ClusterStatus): Finding[] {
  const plain = status.degraded.map(({ volume, copies, wantedCopies, outlook, stuck }): VolumeFinding => {
    return { volume, kind: stuck ? 'STUCK' : 'DEGRADED', text: `${copies} of ${wantedCopies} copies: ${outlook}` };
  });
  const groups = groupBy([...plain, ...sealedFindings(status)], ({ text }) => text);
  return [...groups].map(([text, volumes]) => {
    const named = volumes.slice(0, MAX_NAMED).map(({ volume }) => volume);
    const more = volumes.length > MAX_NAMED ? ` and ${volumes.length - MAX_NAMED} more` : '';
    const subject = volumes.length === 1 ? `volume ${named.join()} has` : `volumes ${named.join(', ')}${more} have`;
    return [volumes[0]?.kind ?? 'note', `${subject} ${text}`];
  });
}

function sealedFindings(status: ClusterStatus): VolumeFinding[] {
  const layout = shardLayoutOf(status);
  const { stuck } = planShardRepair(layout);
  return layout.volumes.map((coded, index) => {
    const { id: volume, dataShards, parityShards } = coded;
    const remote = status.sealed[index]?.manifest?.remote;
    const missing = missingShards(coded).length;
    if (missing === 0) {
      const text = remote
        ? `moved to ${describeRemote(remote)}`
        : `${formatCode(coded)} shards: ${describeSurvival(survivalOf(coded))}`;
      return { kind: 'note', volume, text };
    }
    const reason = stuck.find((each) => each.volume === volume)?.reason;
    const total = dataShards + parityShards;
    const outlook = reason ?? 'the admin rebuilds the others, or sfs ec rebuild does so now';
    const text = `${total - missing} of ${total} ${remote ? 'indexes' : 'shards'}: ${outlook}`;
    return { kind: reason ? 'STUCK' : 'DEGRADED', volume, text };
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
      const left =
        volumes.filter(({ copies }) => copies.includes(id)).length +
        sealed.filter(({ shards }) => shards.some(({ diskId }) => diskId === id)).length;
      return `${path} on ${server} ${left === 0 ? 'is drained' : `is draining, with ${left} left to move`}`;
    });
  return [...copying, ...draining].map((text) => ['note', text]);
}
