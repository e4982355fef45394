// Random operations through two mounts in turn, compared with a reference model after every step.

import assert from 'node:assert/strict';
import { sleep } from '../../core/clock.js';
import { scaled } from '../support/scale.js';
import { audit } from '../support/sim/audit.js';
import { outcomeOf, randomOperation } from '../support/sim/operations.js';
import { Reference, snapshotOf } from '../support/sim/reference.js';
import { O_RDWR } from '../support/sim/sim-mount.js';
import { simulate, type World } from '../support/sim/world.js';

const PUNCH_HOLE = 0x03;

/** One step on a handle that stays open across other steps, whatever happens to the file's names. */
async function useHandle({ random }: World, mount, open) {
  const { file, node } = random.pick<any>(open);
  const [offset, length] = [random.skewed(200_000), 1 + random.skewed(150_000)];
  switch (random.below(8)) {
    case 0:
      node.resize(offset);
      return mount.setattr(file.ino, { size: offset });
    case 1:
      node.data.fill(0, Math.min(offset, node.data.length), Math.min(offset + length, node.data.length));
      return file.changing(mount.fs.fallocate(file.handle, offset, length, PUNCH_HOLE));
    case 2: {
      const source = random.pick<any>(open);
      if (source.node === node) return;
      const from = random.skewed(50_000);
      const copied = await file.changing(mount.fs.copyRange(source.file.handle, from, file.handle, offset, 4 * length));
      const expected = source.node.data.subarray(from, from + 4 * length);
      assert.equal(copied, expected.length);
      return copied && node.write(offset, expected);
    }
    case 3:
    case 4:
      assert.ok((await file.read(offset, length)).equals(node.data.subarray(offset, offset + length)), 'bytes read');
      return assert.equal((await mount.statOf(file.ino)).size, node.data.length);
    default:
      for (let count = 1 + random.skewed(60); count > 0; count--) {
        const [at, data] = [random.below(100_000), random.bytes(1 + random.skewed(9000))];
        node.write(at, data);
        await file.write(at, data);
      }
  }
}

async function run(world: World, settings: object) {
  const { random } = world;
  const model = new Reference();
  const mounts = [await world.mount(settings), await world.mount(settings)];
  const handles: any[][] = [[], []];
  const flushAll = (open) => Promise.all(open.map(({ file }) => file.fsync()));
  let turn = 0;
  for (let step = 0; step < 150; step++) {
    if (random.chance(0.06)) {
      await flushAll(handles[turn]);
      turn = 1 - turn;
    }
    if (random.chance(0.1)) await sleep(random.skewed(8000));
    const [mount, open] = [mounts[turn], handles[turn]];
    const [path, node] = random.pick(model.paths());
    if (node.isFile && open.length < 3 && random.chance(0.3)) {
      open.push({ node, file: await mount.open(path, O_RDWR) });
    } else if (open.length > 0 && random.chance(0.05)) {
      const { file } = open.shift();
      await file.fsync().then(file.close);
    } else if (open.length > 0 && random.chance(0.35)) {
      await useHandle(world, mount, open);
    } else if (random.chance(0.05)) {
      assert.deepEqual(await snapshotOf(mount, ''), model.snapshot());
    } else {
      const { title, real, model: modelled } = randomOperation(random, model, '');
      assert.equal(await outcomeOf(() => real(mount)), await outcomeOf(modelled), `step ${step}: ${title}`);
    }
  }
  for (const { file } of handles.flat()) await file.close();

  const times = (mount) =>
    Promise.all(
      model.paths().map(async ([path]) => {
        const { ino, mtimeNs, ctimeNs, size, allocatedBytes } = await mount.stat(path);
        return { path, ino, mtimeNs, ctimeNs, size, allocatedBytes };
      }),
    );
  await sleep(1100);
  const before = await times(mounts[turn]);
  for (const mount of mounts) {
    assert.equal(mount.vfs.status().dirtyBytes, 0);
    await mount.unmount();
  }
  const fresh = await world.mount();
  assert.deepEqual(await snapshotOf(fresh, ''), model.snapshot());
  assert.deepEqual(await times(fresh), before);
  await sleep(20_000);
  assert.deepEqual(new Set(world.volumes.blobs.keys()), audit(world), 'no blob is left behind');
}

describe('the file system, against a reference model', () => {
  const variants = {
    'in write-back mode': {},
    'written through': { writeThrough: true },
    'with tiny caches': { cachedRecords: 8, writeBufferBytes: 16 << 10, readCacheBytes: 0, journalBytes: 32 << 10 },
  };
  for (const [title, settings] of Object.entries(variants)) {
    it(`agrees ${title} #soak`, async () => {
      for (let seed = 1; seed <= scaled(12, 400); seed++) await simulate(seed, (world) => run(world, settings));
    });
  }
});
