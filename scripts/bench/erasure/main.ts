/** `npm run bench:erasure [kernels] [volume]`: the addon beside ISA-L, and a volume's encoding beside SeaweedFS's. */
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { cleanUpOnExit, onCleanup } from '../cleanup.js';
import { compareKernels } from './kernels.js';

const PARTS = { kernels: compareKernels };

cleanUpOnExit();
const dir = mkdtempSync(join(tmpdir(), 'sfs-bench-'));
onCleanup(() => rmSync(dir, { recursive: true, force: true }));
const wanted = process.argv.slice(2);
for (const [name, compare] of Object.entries(PARTS)) {
  if (wanted.length === 0 || wanted.includes(name)) await compare(dir);
}
