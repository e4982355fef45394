import { Option, type Command } from 'commander';
import { DEFAULT_POLICY } from '../../client/maintenance/policy.js';
import { scrub, scrubTaskOf } from '../../client/maintenance/sealed-tasks.js';
import { formatSize } from '../../core/units.js';
import { runPlans } from '../maintenance/run-plans.js';
import { addChoiceFlags, allVolumes, chosenVolumes, type ChoiceFlags } from '../sealed/choice.js';
import { parseRate } from '../values.js';

interface Flags extends ChoiceFlags {
  readonly rate: number;
}

export function define(command: Command): void {
  const usual = DEFAULT_POLICY.scrubBytesPerSecond;
  addChoiceFlags(command)
    .summary('check all stored data, and mend what is damaged')
    .description(
      'Read every blob and shard from its disk, and mend damage from the other copies or from parity. ' +
        'Exits with 1 if any damage is left. The cluster also scrubs by itself.',
    )
    .addOption(
      new Option('--rate <size>', 'read at most this much a second from each disk')
        .argParser(parseRate)
        .default(usual, formatSize(usual)),
    )
    .action(run);
}

async function run(flags: Flags): Promise<void> {
  await runPlans(flags, ({ status }) =>
    chosenVolumes(flags, status, allVolumes(status)).map((volume) => ({
      kind: scrub,
      plan: scrubTaskOf(volume, flags.rate),
    })),
  );
}
