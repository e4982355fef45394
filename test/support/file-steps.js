// A task's steps, as the disks see them: each time a file is made, renamed or removed.

import promises from 'node:fs/promises';
import { syncBuiltinESMExports } from 'node:module';
import path from 'node:path';

/** Awaits `onStep` before each, with a name such as `rename N.vol.new`. Returns the way to stop. */
export function onFileSteps(onStep) {
  const originals = { open: promises.open, rename: promises.rename, rm: promises.rm, unlink: promises.unlink };
  for (const [call, original] of Object.entries(originals)) {
    promises[call] = async (file, ...rest) => {
      const isStep = call !== 'open' || /[wa]/.test(rest[0] ?? '');
      if (isStep) await onStep(`${call} ${path.basename(String(file)).replace(/\d+/g, 'N')}`);
      return original(file, ...rest);
    };
  }
  syncBuiltinESMExports();
  return () => {
    Object.assign(promises, originals);
    syncBuiltinESMExports();
  };
}
