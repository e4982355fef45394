/**
 * `filer-load.ts create|stat FILER FILES` prints the seconds that it took to make, or look up, that many empty files by
 * path. It holds no leases and moves no data, so each file is one request that only the filer works on.
 */
import { FileClient } from '../../client/files/file-client.js';
import { createLogger } from '../../core/log.js';
import { bytesOf } from '../../core/names.js';
import { PutFile } from '../../proto/generated/paths.js';

const CLIENTS = 4;
const CALLS_PER_CLIENT = 64;
const DIRECTORIES = 256;

const [action, filer = '', files] = process.argv.slice(2);
const options = { filers: [filer], secret: process.env.SFS_SECRET ?? '', purpose: 'bench', log: createLogger('warn') };
const clients = await Promise.all(Array.from({ length: CLIENTS }, () => FileClient.open(options)));
let next = 0;

async function work(client: FileClient): Promise<void> {
  for (let index = next++; index < Number(files); index = next++) {
    const path = `/load/dir-${index % DIRECTORIES}/file-${index}`;
    const putFile = { $case: 'putFile' as const, value: PutFile.create({ content: {} }) };
    if (action === 'stat') await client.stat(path);
    else await client.session.call({ $case: 'byPath', value: { path: bytesOf(path), action: putFile } });
  }
}

const startMs = performance.now();
await Promise.all(clients.flatMap((client) => Array.from({ length: CALLS_PER_CLIENT }, () => work(client))));
console.log((performance.now() - startMs) / 1000);
await Promise.all(clients.map((client) => client.close()));
