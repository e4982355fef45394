// One process at a time serves a mount point. It holds a lock on the directory beneath the mount from before it mounts
// until it exits, which covers the time after a plain umount in which it still drains.

import { openSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { OperatorError } from '../../core/errors.js';
import type { Logger } from '../../core/log.js';
import { detach } from '../../mount/kernel/mount-point.js';
import { deviceMountedAt } from '../../mount/kernel/mount-table.js';
import { tryLock } from '../../native/index.js';
import { isStale, makeMountPoint, requireEmpty } from './mount-point.js';

/** A mount that is alive but frozen does not answer. */
const PROBE_MS = 2000;
const POLL_MS = 50;
const QUIET_WAIT_MS = 1000;

export interface ClaimOptions {
  readonly mayHideFiles: boolean;
  /** How long to wait for the process of an earlier mount to end. */
  readonly patienceMs: number;
  readonly log: Logger;
}

/** Leaves `mountPoint` an unmounted directory that is this process's own. */
export async function claimMountPoint(
  mountPoint: string,
  { mayHideFiles, patienceMs, log }: ClaimOptions,
): Promise<void> {
  await clearStaleMount(mountPoint, log);
  makeMountPoint(mountPoint);
  const fd = openSync(mountPoint, 'r');
  const notice = setTimeout(() => log.info(`waiting for the earlier mount of ${mountPoint} to drain`), QUIET_WAIT_MS);
  try {
    for (const deadline = performance.now() + patienceMs; !tryLock(fd); await sleep(POLL_MS)) {
      await clearStaleMount(mountPoint, log);
      if (performance.now() > deadline) {
        throw new OperatorError(`another process holds ${mountPoint}; see sfs status ${mountPoint}, or wait for it`);
      }
    }
  } finally {
    clearTimeout(notice);
  }
  await clearStaleMount(mountPoint, log);
  if (!mayHideFiles) requireEmpty(mountPoint);
}

/** Another kind of file system may lie beneath the mount, as a container's volume does. */
async function clearStaleMount(mountPoint: string, log: Logger): Promise<void> {
  while (deviceMountedAt(mountPoint) !== undefined) {
    if (!(await Promise.race([isStale(mountPoint), sleep(PROBE_MS, false)]))) {
      throw new OperatorError(`${mountPoint} is already mounted; run sfs umount ${mountPoint} first`);
    }
    // Lazily, because processes may still sit in it. They can get nothing from it anyway.
    await detach(mountPoint, true);
    log.warn(`removed the stale mount that a crash left on ${mountPoint}`);
  }
}
