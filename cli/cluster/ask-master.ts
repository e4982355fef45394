// Finds the master that a command is meant for, and its secret, and makes one call to it.

import { createRpcClient, UnavailableError } from '../../client/rpc/rpc-client.js';
import { OperatorError } from '../../core/errors.js';
import { MasterClient } from '../../proto/generated/master.js';
import { defaultDataDir } from '../files.js';
import { DEFAULT_HOST, DEFAULT_PORTS, type ClusterFlags } from '../options.js';
import { joiningSecret } from '../secret.js';
import { takeHold } from './holds.js';

/** Tries each master in turn, until one answers. */
export async function askMaster<T>(
  flags: ClusterFlags,
  ask: (client: MasterClient) => Promise<T>,
): Promise<{ master: string; answer: T }> {
  const masters = flags.master ?? [await localMaster(flags.dataDir)];
  const secret = await joiningSecret(flags, masters);
  for (const master of masters) {
    const client = createRpcClient(MasterClient, master, secret.value);
    try {
      return { master, answer: await ask(client) };
    } catch (error) {
      if (!(error instanceof UnavailableError)) throw error;
    } finally {
      client.close();
    }
  }
  throw new OperatorError(`cannot reach a master at ${masters.join(',')}; start it, or name another with --master`);
}

/** The hold lasts as long as this command, so that an embedded cluster does not end in the middle of its work. */
async function localMaster(dataDir: string | undefined): Promise<string> {
  const hold = await takeHold(dataDir ?? defaultDataDir());
  if (hold) return hold.server.master;
  if (dataDir === undefined) return `${DEFAULT_HOST}:${DEFAULT_PORTS.master}`;
  throw new OperatorError(`no cluster runs in ${dataDir}; mount it, or name a master with --master`);
}
