// Finds the cluster secret. What the user gave comes first: --secret-file, then SFS_SECRET. Otherwise the server that
// founds a cluster generates one in its data directory, and the same user's other commands find it there.

import { randomBytes } from 'node:crypto';
import { existsSync } from 'node:fs';
import path from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { parseAddress } from '../client/rpc/address.js';
import { hasCode, messageOf, OperatorError } from '../core/errors.js';
import { isRunning, writePrivateFile } from './files.js';
import { isThisMachine, localServersAt } from './local-servers.js';
import { decodeText, readAtMost } from './text-file.js';

export interface Secret {
  readonly value: string;
  readonly file?: string;
}

const MAX_SECRET_BYTES = 4096;
/** Scripts start a master and its clients together. */
const SERVER_START_MS = 5000;

function checked(text: string, source: string): string {
  const value = text.trim();
  if (value === '') throw new OperatorError(`${source} is empty; put the cluster secret in it`);
  if (/[\p{Cc}\uFFFD]/u.test(value)) {
    throw new OperatorError(`${source} is not one line of UTF-8 text; put only the cluster secret in it`);
  }
  return value;
}

function readSecretFile(file: string): Secret {
  let bytes: Buffer;
  try {
    bytes = readAtMost(file, MAX_SECRET_BYTES + 1);
  } catch (error) {
    const cause = hasCode(error, 'ENOENT') ? 'there is no such file' : messageOf(error);
    throw new OperatorError(`cannot read the secret file ${file} (${cause}); name another with --secret-file`);
  }
  if (bytes.length > MAX_SECRET_BYTES) {
    throw new OperatorError(`the secret file ${file} is over ${MAX_SECRET_BYTES} bytes; put only the secret in it`);
  }
  return { value: checked(decodeText(bytes), `the secret file ${file}`), file };
}

export function givenSecret(secretFile: string | undefined): Secret | undefined {
  if (secretFile !== undefined) return readSecretFile(secretFile);
  const text = process.env.SFS_SECRET;
  return text ? { value: checked(text, 'SFS_SECRET') } : undefined;
}

/** For the server that founds a cluster. */
export function foundingSecret(secretFile: string | undefined, dataDir: string): Secret {
  const given = givenSecret(secretFile);
  if (given) return given;
  const file = path.join(dataDir, 'secret');
  if (!existsSync(file)) writePrivateFile(file, `${randomBytes(32).toString('base64url')}\n`, 'keep');
  return readSecretFile(file);
}

/** For whatever connects to the servers at `addresses`. A secret found here is never one for another machine. */
export async function joiningSecret(
  flags: { readonly secretFile?: string; readonly dataDir?: string },
  addresses: readonly string[],
): Promise<Secret> {
  const given = givenSecret(flags.secretFile);
  if (given) return given;
  const own = flags.dataDir === undefined ? [] : [path.join(flags.dataDir, 'secret')];
  const isLocal = addresses.some((address) => isThisMachine(parseAddress(address).host));
  for (const deadline = performance.now() + SERVER_START_MS; ; await sleep(50)) {
    const isLastTry = !isLocal || performance.now() > deadline;
    const servers = localServersAt(addresses).filter((server) => isLastTry || isRunning(server.pid));
    const file = [...own, ...servers.flatMap((server) => server.secretFile ?? [])].find((name) => existsSync(name));
    if (file !== undefined) return readSecretFile(file);
    if (isLastTry || servers.length > 0) throw missingSecret(addresses.join(','), isLocal && servers.length === 0);
  }
}

function missingSecret(address: string, isUnknownLocal: boolean): OperatorError {
  const mend = 'give the cluster secret in SFS_SECRET or with --secret-file';
  return new OperatorError(
    isUnknownLocal
      ? `cannot reach ${address}: you run no sfs server there; start one, or, if another user runs it, ${mend}`
      : `no secret is known for ${address}; ${mend}`,
  );
}
