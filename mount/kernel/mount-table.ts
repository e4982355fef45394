// Finds a mount in the kernel's table. Asking the mount point itself would be a request to the daemon.

import { readFile } from 'node:fs/promises';

/** The device number, as `major:minor`, of the sfs mount that is uppermost at `path`. */
export async function deviceMountedAt(path: string): Promise<string | undefined> {
  const escaped = path.replace(/[ \t\n\\]/g, (char) => `\\${char.charCodeAt(0).toString(8).padStart(3, '0')}`);
  const table = await readFile('/proc/self/mountinfo', 'utf8');
  const fields = table
    .split('\n')
    .map((line) => line.split(' '))
    .findLast((fields) => fields[4] === escaped);
  return fields?.[fields.indexOf('-') + 1] === 'fuse.sfs' ? fields[2] : undefined;
}
