// Finds a mount in the kernel's table. Asking the mount point itself would be a request to the daemon.

import { readFileSync } from 'node:fs';

export const SFS_MOUNT_TYPE = 'fuse.sfs';

export interface MountEntry {
  readonly type: string;
  /** As `major:minor`. */
  readonly device: string;
  /** The user who mounted it, for a FUSE mount. */
  readonly ownerUid?: number;
}

/** The mount that is uppermost at exactly `path`. */
export function mountAt(path: string): MountEntry | undefined {
  const escaped = path.replace(/[ \t\n\\]/g, (char) => `\\${char.charCodeAt(0).toString(8).padStart(3, '0')}`);
  const fields = readFileSync('/proc/self/mountinfo', 'utf8')
    .split('\n')
    .map((line) => line.split(' '))
    .findLast((fields) => fields[4] === escaped);
  if (!fields) return undefined;
  const [type = '', , options = ''] = fields.slice(fields.indexOf('-') + 1);
  const owner = /\buser_id=(\d+)/.exec(options)?.[1];
  return { type, device: fields[2] ?? '', ownerUid: owner === undefined ? undefined : Number(owner) };
}

/** The device of the mount that is uppermost at `path`, if that is an sfs mount. */
export function deviceMountedAt(path: string): string | undefined {
  const entry = mountAt(path);
  return entry?.type === SFS_MOUNT_TYPE ? entry.device : undefined;
}
