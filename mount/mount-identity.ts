// Who a cache directory is to the filer. The id stays, so that a restarted mount finds its watermark and reservations.

import { randomUUID } from 'node:crypto';
import { join } from 'node:path';
import { z } from 'zod';
import { readFileIfPresent, writeFileDurably } from '../core/durable-file.js';
import { OperatorError } from '../core/errors.js';

const FILE_NAME = 'identity.json';
const SCHEMA = z.object({ clientId: z.string(), incarnation: z.number().int(), namespaceId: z.string() });

export type MountIdentity = z.infer<typeof SCHEMA>;

/** The stored identity, or a new one, with the incarnation of this start. */
export async function nextIdentity(cacheDir: string): Promise<MountIdentity> {
  const path = join(cacheDir, FILE_NAME);
  const text = await readFileIfPresent(path);
  let identity: MountIdentity = { clientId: randomUUID(), incarnation: 0, namespaceId: '' };
  try {
    if (text) identity = SCHEMA.parse(JSON.parse(text.toString()));
  } catch {
    throw new OperatorError(`${path} is damaged: restore it, or choose another --cache-dir`);
  }
  identity.incarnation++;
  await saveIdentity(cacheDir, identity);
  return identity;
}

export function saveIdentity(cacheDir: string, identity: MountIdentity): Promise<void> {
  return writeFileDurably(join(cacheDir, FILE_NAME), `${JSON.stringify(identity)}\n`);
}
