/**
 * The scale suite's workload: `many-files.ts create|read|sample DIR FILES FILES_PER_DIR` prints the seconds it took.
 * A process of its own, because its calls block. A file's content follows from its name, so reading verifies it.
 */
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { KiB } from '../../core/units.js';

const FILE_BYTES = KiB;
/** `sample` lists every name, but reads only one file in this many. */
const SAMPLE_STRIDE = 101;

function contentOf(name: string): Buffer {
  return Buffer.alloc(FILE_BYTES, `${name}\n`);
}

function create(root: string, files: number, filesPerDir: number): void {
  for (let index = 0; index < files; index++) {
    const dir = join(root, `dir-${Math.floor(index / filesPerDir)}`);
    if (index % filesPerDir === 0) mkdirSync(dir, { recursive: true });
    writeFileSync(join(dir, `file-${index}`), contentOf(`file-${index}`), { flag: 'wx' });
  }
}

function read(root: string, files: number, stride: number): void {
  let found = 0;
  for (const dir of readdirSync(root)) {
    for (const name of readdirSync(join(root, dir))) {
      if (found++ % stride !== 0) continue;
      if (!readFileSync(join(root, dir, name)).equals(contentOf(name))) throw new Error(`${name} has wrong content`);
    }
  }
  if (found !== files) throw new Error(`${root} lists ${found} of ${files} files`);
}

const [action, root = '', files, filesPerDir] = process.argv.slice(2);
const startMs = performance.now();
if (action === 'create') create(root, Number(files), Number(filesPerDir));
else read(root, Number(files), action === 'sample' ? SAMPLE_STRIDE : 1);
console.log((performance.now() - startMs) / 1000);
