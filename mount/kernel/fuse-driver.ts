// Serves a FileSystem to the kernel. To follow a request, read session.ts and then the file for its kind of operation.

import { writeFile } from 'node:fs/promises';
import type { Logger } from '../../core/log.js';
import { KiB } from '../../core/units.js';
import type { FileSystem } from '../vfs/file-system.js';
import { settingsOf, type MountChoices } from './mount-options.js';
import { attach, detach, isRoot, resolveMountPoint } from './mount-point.js';
import { deviceMountedAt } from './mount-table.js';
import { MAX_IO_BYTES } from './protocol.js';
import { Session } from './session.js';

export interface FuseOptions extends MountChoices {
  readonly mountPoint: string;
  readonly kernelWriteback: boolean;
  readonly log: Logger;
}

export interface FuseMount {
  /** Resolves once the kernel has let go of the mount, whoever unmounted it. */
  readonly ended: Promise<void>;
  /**
   * Fails with an OperatorError while the mount is in use. With `lazy` it leaves the directory tree all the same, and
   * serves its remaining users until they let go or the process exits.
   */
  unmount(options?: { readonly lazy?: boolean }): Promise<void>;
  /** The requests so far, by operation. */
  requestCounts(): Record<string, number>;
}

/** Resolves once the mount serves. A mount that cannot be made is an OperatorError. */
export async function mountFuse(fs: FileSystem, options: FuseOptions): Promise<FuseMount> {
  const { kernelWriteback, log } = options;
  const settings = settingsOf(options);
  const path = await resolveMountPoint(options.mountPoint);
  const session = new Session(await attach(path, settings), fs, kernelWriteback, log);
  await session.ready.catch(async (error: unknown) => {
    if (deviceMountedAt(path)) await detach(path, true);
    throw error;
  });

  const device = deviceMountedAt(path);
  if (device !== undefined) session.abortWhenKilled(device);
  if (device !== undefined && isRoot()) await raiseReadAhead(device, log);
  return {
    ended: session.ended,
    async unmount({ lazy = false } = {}) {
      // Someone else may have unmounted it, and mounted another there since.
      if (device !== undefined && deviceMountedAt(path) === device) await detach(path, lazy);
    },
    requestCounts: () => session.requestCounts(),
  };
}

/** The handshake can only lower the kernel's read-ahead from 128 KiB, which is also the size of its requests. */
async function raiseReadAhead(device: string, log: Logger): Promise<void> {
  await writeFile(`/sys/class/bdi/${device}/read_ahead_kb`, String(MAX_IO_BYTES / KiB)).catch((error: unknown) => {
    log.debug({ err: error }, 'the kernel keeps its default read-ahead');
  });
}
