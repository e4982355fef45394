// Locks and open files through restarts and lost leases, on the real filer and real mounts' logic.

import assert from 'node:assert/strict';
import { sleep } from '../../core/clock.js';
import { O_CREAT, O_RDWR } from '../support/sim/sim-mount.js';
import { isReply, PAST_LEASE_MS, twoMounts } from '../support/sim/steps.js';
import { scenario } from '../support/sim/world.js';

describe('locks', () => {
  scenario('carry across a restart of the filer', async (world) => {
    const [a, b] = await twoMounts(world);
    await (await a.open('/d/f', O_RDWR | O_CREAT)).flock('write');
    const other = await b.open('/d/f', O_RDWR);
    world.crashFiler();
    await world.startFiler();
    await assert.rejects(other.flock('read'), { code: 'EAGAIN' });
  });

  scenario('that were lost give EIO, and what was written under them stays out of the file', async (world) => {
    const [a, b] = await twoMounts(world);
    const mine = await a.open('/d/f', O_RDWR | O_CREAT);
    await mine.flock('write');
    await mine.write(0, Buffer.from('mine'));
    const theirs = await b.open('/d/f', O_RDWR);
    a.line.partitioned = true;
    await mine.write(0, Buffer.from('mine, and longer'));
    await theirs.flock('write', new AbortController().signal);
    await theirs.write(0, Buffer.from('theirs'));
    await theirs.close();
    a.line.partitioned = false;
    await a.fs.statfs();
    await assert.rejects(mine.read(0, 1), { code: 'EIO' });
    await assert.rejects(mine.close(), { code: 'EIO' });
    await sleep(10_000);
    assert.equal(await b.readText('/d/f'), 'theirs');
  });

  scenario('stay lost when the filer restarts before their holder has heard of it', async (world) => {
    const [a, b] = await twoMounts(world);
    const mine = await a.open('/d/f', O_RDWR | O_CREAT);
    await mine.flock('write');
    const theirs = await b.open('/d/f', O_RDWR);
    a.line.partitioned = true;
    await theirs.flock('write', new AbortController().signal);
    await theirs.close();
    let welcomes = 0;
    a.line.cutsBefore = (messages) => messages.some(isReply) && ++welcomes > 0;
    a.line.partitioned = false;
    await world.until('a lost welcome', () => welcomes > 0, 30_000);
    world.crashFiler();
    await sleep(1000);
    a.line.cutsBefore = () => false;
    await world.startFiler();
    await a.fs.statfs();
    await assert.rejects(mine.read(0, 1), { code: 'EIO' });
  });

  scenario('end at any close by their process, and refuse a wait that would deadlock', async (world) => {
    const [a, b] = await twoMounts(world);
    const files = [await a.open('/d/f', O_RDWR | O_CREAT), await b.open('/d/f', O_RDWR)];
    const lock = (mount, index: number, start: number) =>
      mount.fs.setLock(
        files[index].handle,
        { type: 'write', flock: false, owner: 0n, pid: 1, start, end: start },
        new AbortController().signal,
      );
    await Promise.all([lock(a, 0, 0), lock(b, 1, 1)]);
    const waiting = lock(a, 0, 1);
    await sleep(100);
    await assert.rejects(lock(b, 1, 0), { code: 'EDEADLK' });
    await b.readFile('/d/f');
    await waiting;
  });
});

describe('an open file', () => {
  scenario(
    'that another mount removes stays readable through a filer restart, and goes at its close',
    async (world) => {
      const [a, b] = await twoMounts(world);
      await a.writeFile('/d/f', 'kept');
      const file = await b.open('/d/f');
      await a.unlink('/d/f');
      world.crashFiler();
      await world.startFiler();
      await sleep(3 * PAST_LEASE_MS);
      assert.equal(String(await file.read(0, 10)), 'kept');
      await file.close();
      await world.until('its blob to go', () => world.volumes.blobs.size === 0, 15_000);
    },
  );

  scenario("is kept after its mount has given the directory's lease to the one that removes it", async (world) => {
    const [a, b] = await twoMounts(world);
    await a.writeFile('/d/f', 'kept');
    const file = await b.open('/d/f');
    await world.until('the exclusive lease', () => a.writeFile('/d/g', '').then(() => a.vfs.status().journalRecords));
    await a.unlink('/d/f');
    assert.ok(a.vfs.status().journalRecords > 1);
    await sleep(PAST_LEASE_MS);
    assert.equal(String(await file.read(0, 10)), 'kept');
  });
});
