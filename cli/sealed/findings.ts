// What commands say about sealed volumes.

import { shardLayoutOf } from '../../client/maintenance/shard-layout.js';
import { describeRemote } from '../../client/tier/bucket.js';
import { missingShards, planShardRepair } from '../../core/placement/shards.js';
import { describeSurvival, formatCode, survivalOf } from '../../core/placement/survival.js';
import type { ClusterStatus } from '../../proto/generated/master.js';
import type { Closing, Outcome } from '../maintenance/run-plans.js';

export interface Stuck {
  readonly volume: number;
  readonly reason: string;
}

export interface VolumeFinding {
  readonly kind: 'DEGRADED' | 'STUCK' | 'note';
  readonly volume: number;
  /** Follows "volume 3 has". */
  readonly text: string;
}

export function sealedFindings(status: ClusterStatus): VolumeFinding[] {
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

/** The end of a command's report. A volume that nothing can be done for makes the command fail. */
export function closingWith(stuck: readonly Stuck[], outcomes: readonly Outcome[]): Closing {
  if (stuck.length > 0) process.exitCode = 1;
  const lines = stuck.map(({ volume, reason }) => `volume ${volume} is STUCK: ${reason}`);
  return { lines: lines.length + outcomes.length === 0 ? ['nothing to do'] : lines, json: { stuck } };
}
