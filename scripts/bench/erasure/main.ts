/**
 * The addon beside ISA-L, and a volume's encoding beside SeaweedFS's:
 * `npm run bench:erasure -- [kernels] [volume] [--mib 1024] [--rounds 3] [--servers 1,7]`
 */
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { cleanUpOnExit, onCleanup } from '../cleanup.js';
import { compareKernels } from './kernels.js';
import { compareEncodes } from './volume.js';

const PARTS = { kernels: compareKernels, volume: compareEncodes };

cleanUpOnExit();
const dir = mkdtempSync(join(tmpdir(), 'sfs-bench-'));
onCleanup(() => rmSync(dir, { recursive: true, force: true }));
const { values, positionals: wanted } = parseArgs({
  allowPositionals: true,
  options: {
    mib: { type: 'string', default: '1024' },
    rounds: { type: 'string', default: '3' },
    servers: { type: 'string', default: '1,7' },
  },
});
const serverCounts = values.servers.split(',').map(Number);
const sizes = { volumeMiB: Number(values.mib), rounds: Number(values.rounds), serverCounts };
for (const [name, compare] of Object.entries(PARTS)) {
  if (wanted.length === 0 || wanted.includes(name)) await compare(dir, sizes);
}
