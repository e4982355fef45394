import { join } from 'node:path';
import type { Command } from 'commander';
import { createLogger } from '../../core/log.js';
import { startVolumeServer } from '../../server/volume/volume-server.js';
import { catchStopSignals, serveUntilStopped } from '../lifecycle.js';
import * as option from '../options.js';
import { joiningSecret } from '../secret.js';

interface Flags extends option.ServerFlags {
  readonly port: number;
  readonly master: string[];
  readonly dataCenter?: string;
  readonly rack?: string;
  readonly maxSize?: number;
}

export function define(command: Command): void {
  command
    .summary("run a volume server, which stores files' contents")
    .description("Run a volume server, which stores files' contents, until SIGINT or SIGTERM.")
    .addOption(option.dataDir())
    .addOption(option.addresses('master').makeOptionMandatory())
    .addOption(option.host())
    .addOption(option.port('--port', 'volume'))
    .option('--data-center <name>', 'the data center that this server is in')
    .option('--rack <name>', 'the rack that this server is in')
    .addOption(option.maxSize())
    .addOption(option.secretFile())
    .addOption(option.logLevel())
    .addHelpText('after', `\n${option.JOINING_SECRET_HELP}`)
    .action(run);
}

async function run(flags: Flags): Promise<void> {
  const { dataDir, host, port, dataCenter, rack } = flags;
  const secret = await joiningSecret(flags, flags.master);
  const volume = await startVolumeServer({
    dataDirs: [join(dataDir, 'volume')],
    host,
    port,
    masters: flags.master,
    secret: secret.value,
    dataCenter,
    rack,
    maxBytes: flags.maxSize,
    log: createLogger(flags.logLevel),
  });
  await serveUntilStopped(`volume ${volume.address}, data in ${dataDir}`, catchStopSignals(), () => volume.stop());
}
