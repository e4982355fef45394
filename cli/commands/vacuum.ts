import { InvalidArgumentError, type Command } from 'commander';
import type { VacuumResponse } from '../../proto/generated/master.js';
import { askMaster } from '../cluster/ask-master.js';
import { addClusterFlags, type ClusterFlags } from '../options.js';
import { formatSize } from '../values.js';

interface Flags extends ClusterFlags {
  readonly garbageThreshold: number;
}

/** A vacuum copies whole volumes. A master that dies meanwhile is noticed by the connection's keep-alive. */
const TIMEOUT_MS = 24 * 3_600_000;

export function define(command: Command): void {
  addClusterFlags(command)
    .summary('return the space of deleted files to the disks now')
    .description(
      'Rewrite the volumes that hold deleted data, while they stay in use. The cluster also does so by itself.',
    )
    .option(
      '--garbage-threshold <share>',
      'only volumes with a larger share of garbage, as in 0.3 or 30%',
      parseShare,
      0,
    )
    .action(run);
}

function parseShare(text: string): number {
  const share = /^\d*\.?\d+%?$/.test(text) ? parseFloat(text) / (text.endsWith('%') ? 100 : 1) : NaN;
  if (!(share <= 1)) throw new InvalidArgumentError('Give a share from 0 to 1, such as 0.3 or 30%.');
  return share;
}

async function run(flags: Flags): Promise<void> {
  const { garbageThreshold } = flags;
  const { answer } = await askMaster(flags, (master) => master.call('vacuum', { garbageThreshold }, TIMEOUT_MS));
  console.log(flags.json ? JSON.stringify(answer, undefined, 2) : describe(answer));
  if (answer.unreachedServers.length > 0 || answer.outcomes.some(({ error }) => error !== '')) process.exitCode = 1;
}

function describe({ outcomes, unreachedServers, reclaimedBytes }: VacuumResponse): string {
  return [
    ...outcomes.map(({ volume, error, reclaimedBytes: bytes }) =>
      error === '' ? `volume ${volume}: ${formatSize(bytes)}` : `volume ${volume} FAILED: ${error}`,
    ),
    ...unreachedServers.map((address) => `the volume server ${address} is away, and was not vacuumed`),
    `reclaimed ${formatSize(reclaimedBytes)}`,
    ...(reclaimedBytes === 0
      ? ['a deleted file keeps its space for a few seconds, and for as long as it is open']
      : []),
  ].join('\n');
}
