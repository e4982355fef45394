// Frees the settings and the unfinished uploads of buckets whose directories are gone.

import type { Namespace } from '../namespace/namespace.js';
import type { Scheduler } from '../scheduler.js';
import { BUCKETS, END, INODES, UPLOADS } from '../storage/tables.js';
import { dropUpload } from './uploads.js';

const BUCKETS_PER_ROUND = 1024;
const UPLOADS_PER_ROUND = 16;

export async function sweepRemovedBuckets(scheduler: Scheduler): Promise<void> {
  for (let from = ''; from !== END;) from = await scheduler.run('session', (namespace) => sweepSome(namespace, from));
}

/** Resolves with the key to go on from. It reads past the leases: a directory that is gone never comes back. */
async function sweepSome(namespace: Namespace, from: string): Promise<string> {
  const { transaction } = namespace;
  const rows = await transaction.scan(BUCKETS, from, END, BUCKETS_PER_ROUND);
  for (const [key] of rows) {
    if (await transaction.get(INODES, key)) continue;
    const uploads = await transaction.scan(UPLOADS, key, `${key}\xff`, UPLOADS_PER_ROUND);
    for (const [recordKey, upload] of uploads) await dropUpload(namespace, recordKey, upload);
    if (uploads.length === 0) transaction.delete(BUCKETS, key);
    await namespace.finish('', []);
    return key;
  }
  return rows.length < BUCKETS_PER_ROUND ? END : `${rows.at(-1)?.[0]}\0`;
}
