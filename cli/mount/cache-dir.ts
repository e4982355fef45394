// A mount's own files under XDG_STATE_HOME. The same mount point, cluster and subtree always get the same cache
// directory, so that a mount which is started again finds its journal.

import { existsSync, readdirSync, rmSync } from 'node:fs';
import { basename, join } from 'node:path';
import type { Logger } from '../../core/log.js';
import { digestOf, makePrivateDir, readTextIfPresent, stateDir, writePrivateFile } from '../files.js';

/** Lies beside a cache directory from the start of a mount until it has drained, and says what was mounted. */
const UNDRAINED_SUFFIX = '.undrained';

export interface CacheDir {
  readonly path: string;
  markInUse(): void;
  markDrained(): void;
}

export interface Mounted {
  /** Tells one cluster and subtree from another. */
  readonly identity: string;
  /** The flags that mount it. */
  readonly flags: string;
}

export function mountStateDir(mountPoint: string): string {
  const label = basename(mountPoint)
    .replace(/[^\w-]/g, '_')
    .slice(0, 32);
  return join(stateDir(), 'mounts', `${label}-${digestOf(mountPoint)}`);
}

export function givenCacheDir(path: string): CacheDir {
  return { path, markInUse: () => undefined, markDrained: () => undefined };
}

/** Warns of journals that this mount will not replay, because they belong to something else that was mounted here. */
export function defaultCacheDir(mountPoint: string, mounted: Mounted, log: Logger): CacheDir {
  const parent = mountStateDir(mountPoint);
  makePrivateDir(parent, '--cache-dir');
  const path = join(parent, `cache-${digestOf(mounted.identity)}`);
  for (const name of readdirSync(parent).filter((entry) => entry.endsWith(UNDRAINED_SUFFIX))) {
    const other = join(parent, basename(name, UNDRAINED_SUFFIX));
    if (other === path || !existsSync(other)) continue;
    const flags = readTextIfPresent(join(parent, name))?.trim();
    log.warn(`an earlier mount here did not drain; to ship its journal, mount with ${flags} (its cache is ${other})`);
  }
  return {
    path,
    markInUse: () => writePrivateFile(path + UNDRAINED_SUFFIX, `${mounted.flags}\n`, 'replace'),
    markDrained: () => rmSync(path + UNDRAINED_SUFFIX, { force: true }),
  };
}
