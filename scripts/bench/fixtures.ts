/** The workloads' inputs. Each is made once a run, and is in the page cache when handed out: no row pays to read it. */
import { createCipheriv, randomBytes } from 'node:crypto';
import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { MiB } from '../../core/units.js';
import { run, shell } from './processes.js';

/** Bytes that nobody can compress or deduplicate. A cipher's stream is the quickest source of them. */
function* noise(sizeBytes: number): Generator<Buffer> {
  const cipher = createCipheriv('aes-128-ctr', randomBytes(16), randomBytes(16));
  const zeros = Buffer.alloc(MiB);
  for (let left = sizeBytes; left > 0; left -= MiB) yield cipher.update(zeros.subarray(0, Math.min(left, MiB)));
}

/** Reads every file of a tree. Through a pipe, because tar skips the reading when it writes to /dev/null itself. */
export function readTree(dir: string): Promise<string> {
  return shell('tar -cf - -C "$1" . | cat > /dev/null', dir);
}

export class Fixtures {
  private readonly made = new Set<string>();

  constructor(
    private readonly dir: string,
    private readonly treeDir: string,
  ) {}

  async tree(): Promise<string> {
    await readTree(this.treeDir);
    return this.treeDir;
  }

  tarball(): Promise<string> {
    return this.file('tree.tar', (path) => run(['tar', '-cf', path, '-C', this.treeDir, '.']));
  }

  randomFile(sizeBytes: number): Promise<string> {
    return this.file(`random-${sizeBytes}`, (path) => writeFile(path, noise(sizeBytes)));
  }

  private async file(name: string, make: (path: string) => Promise<unknown>): Promise<string> {
    const path = join(this.dir, name);
    if (!this.made.has(name)) await make(path);
    this.made.add(name);
    await shell('cat "$1" > /dev/null', path);
    return path;
  }
}
