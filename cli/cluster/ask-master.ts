// Finds the master that a command is meant for, and its secret, and makes one call to it.

import { ActiveServer } from '../../client/rpc/active-server.js';
import { createRpcClient, UnavailableError } from '../../client/rpc/rpc-client.js';
import { OperatorError } from '../../core/errors.js';
import { MasterClient } from '../../proto/generated/master.js';
import { defaultDataDir } from '../files.js';
import { DEFAULT_HOST, DEFAULT_PORTS, type ClusterFlags } from '../options.js';
import { joiningSecret } from '../secret.js';
import { takeHold } from './holds.js';

/** Asks the active master. */
export async function askMaster<T>(
  flags: ClusterFlags,
  ask: (client: MasterClient) => Promise<T>,
): Promise<{ master: string; answer: T }> {
  const masters = flags.master ?? [await localMaster(flags.dataDir)];
  const secret = await joiningSecret(flags, masters);
  const active = new ActiveServer('master', () => masters, secret.value);
  return active
    .use(async (master) => {
      const client = createRpcClient(MasterClient, master, secret.value);
      return { master, answer: await ask(client).finally(() => client.close()) };
    })
    .catch((error: unknown) => {
      if (!(error instanceof UnavailableError)) throw error;
      throw new OperatorError(`cannot reach a master at ${masters.join(',')}; start it, or name another with --master`);
    });
}

/** The hold lasts as long as this command, so that an embedded cluster does not end in the middle of its work. */
async function localMaster(dataDir: string | undefined): Promise<string> {
  const hold = await takeHold(dataDir ?? defaultDataDir());
  if (hold) return hold.server.master;
  if (dataDir === undefined) return `${DEFAULT_HOST}:${DEFAULT_PORTS.master}`;
  throw new OperatorError(`no cluster runs in ${dataDir}; mount it, or name a master with --master`);
}
