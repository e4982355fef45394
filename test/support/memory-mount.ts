// A process that mounts a MemoryFileSystem, with the options in argv[2]. Each line of its input is a command, as a JSON
// array, and is acknowledged with `done LINE`.

import { createInterface } from 'node:readline';
import { OperatorError } from '../../core/errors.js';
import { createLogger } from '../../core/log.js';
import { mountFuse } from '../../mount/kernel/fuse-driver.js';
import { MemoryFileSystem } from './memory-file-system.js';

const { uid, ...options } = JSON.parse(process.argv[2]);
if (uid) {
  process.setgid(uid);
  process.setuid(uid);
}

function report(error) {
  if (!(error instanceof OperatorError)) throw error;
  console.log(`refused: ${error.message}`);
}

const fs = new MemoryFileSystem();
const defaults = { mountPoint: 'mnt', allowOther: !uid, readOnly: false, kernelWriteback: false, extraOptions: [] };
const mount = await mountFuse(fs, { ...defaults, ...options, log: createLogger() }).catch((error) => {
  report(error);
  process.exit(1);
});

function intercept(method, before) {
  const original = fs[method].bind(fs);
  fs[method] = async (...args) => {
    await before(...args);
    return original(...args);
  };
}

let thaw;
const thawed = new Promise((resolve) => (thaw = resolve));
const plain = (_key, value) => (typeof value === 'bigint' ? String(value) : (value?.data?.length ?? value));

const commands = {
  trace: (method) => intercept(method, (...args) => console.log(method, JSON.stringify(args, plain))),
  freeze: (method) => intercept(method, () => (console.log(`frozen in ${method}`), thawed)),
  thaw,
  break: (method) => intercept(method, () => Promise.reject(new TypeError('a bug'))),
  /** Changes the file system as another client would. */
  call: (method, ...args) => fs[method](...args),
  invalidate: (method, ...args) => fs.kernel[method](...args),
  unmount: (lazy) => mount.unmount({ lazy }).catch(report),
  counts: () => console.log(JSON.stringify(mount.requestCounts())),
  exit: () => process.exit(0),
};

const input = createInterface(process.stdin).on('line', async (line) => {
  const [command, ...args] = JSON.parse(line);
  await commands[command](...args);
  console.log(`done ${line}`);
});
console.log('ready');
await mount.ended;
input.close();
process.stdin.destroy();
