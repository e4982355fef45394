// Finds the filer that a command is meant for, and its secret, and works with it through one client.

import { FileClient } from '../../client/files/file-client.js';
import { OperatorError } from '../../core/errors.js';
import { createLogger } from '../../core/log.js';
import { defaultDataDir } from '../files.js';
import { DEFAULT_HOST, DEFAULT_PORTS, type ClusterFlags } from '../options.js';
import { joiningSecret } from '../secret.js';
import { takeHold } from './holds.js';

export interface FilerFlags extends Omit<ClusterFlags, 'master'> {
  readonly filer?: string[];
}

/** `purpose` is the command, as in `sfs quota`. */
export async function askFiler<T>(
  flags: FilerFlags,
  purpose: string,
  ask: (client: FileClient) => Promise<T>,
): Promise<T> {
  const filers = flags.filer ?? [await localFiler(flags.dataDir)];
  const secret = (await joiningSecret(flags, filers)).value;
  const client = await FileClient.open({ filers, secret, purpose, log: createLogger('warn') });
  try {
    return await ask(client);
  } finally {
    await client.close();
  }
}

/** The hold lasts as long as this command, so that an embedded cluster does not end in the middle of its work. */
async function localFiler(dataDir: string | undefined): Promise<string> {
  const hold = await takeHold(dataDir ?? defaultDataDir());
  if (hold) return hold.server.filer;
  if (dataDir === undefined) return `${DEFAULT_HOST}:${DEFAULT_PORTS.filer}`;
  throw new OperatorError(`no cluster runs in ${dataDir}; mount it, or name a filer with --filer`);
}
