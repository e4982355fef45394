// A master whose work on each volume stops for good before a given step, so that a test can kill it there.
// Arguments: its data directory, its port, and JSON that gives the step of each volume.

import { createLogger } from '../../dist/core/log.js';
import { startMaster } from '../../dist/server/master/master.js';

const [dataDir, port, steps] = process.argv.slice(2);
await startMaster({
  dataDir,
  host: '127.0.0.1',
  port: Number(port),
  secret: process.env.SFS_SECRET,
  log: createLogger('info'),
  beforeStep(volume, step) {
    if (JSON.parse(steps)[volume] !== step) return undefined;
    console.log(`stalled ${volume}`);
    return new Promise(() => {});
  },
});
console.log('ready');
