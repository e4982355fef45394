// Three mounts work at once against the real filer logic while streams are cut, leases expire and processes crash.
// SFS_SEEDS=FIRST-LAST picks the seeds.

import assert from 'node:assert/strict';
import { sleep } from '../../core/clock.js';
import { scaled } from '../support/scale.js';
import { audit } from '../support/sim/audit.js';
import { Appends, ExclusiveCreates, Lapses, LockedCounter, PrivateTrees, Registers } from '../support/sim/workloads.js';
import { simulate, type World } from '../support/sim/world.js';

const FAULTS = 3;
/** Well within a lease, and past one. */
const OUTAGE_MS = { short: 2500, long: 16_000 };

async function injectFault(world: World, lapses: Lapses) {
  const { random } = world;
  const mount = random.pick(world.mounts);
  const long = random.chance(0.25);
  const outageMs = long ? OUTAGE_MS.long + random.below(5000) : random.skewed(OUTAGE_MS.short);
  const kind = random.pick(['cut', 'partition', 'mount', 'mount', 'filer', 'volumes', 'everything']);
  const lapsing = long && ['partition', 'mount', 'everything'].includes(kind);
  if (lapsing) lapses.current.add(mount);
  if (lapsing) lapses.count++;

  if (kind === 'cut') mount.line.cut();
  if (kind === 'partition') mount.line.partitioned = true;
  if (kind === 'volumes') world.volumes.down = true;
  if (kind === 'mount' || kind === 'everything') mount.crash();
  if (kind === 'filer' || kind === 'everything') world.crashFiler();
  if (kind === 'everything') await world.startFiler();
  await sleep(outageMs);
  mount.line.partitioned = world.volumes.down = false;
  if (!world.filer) await world.startFiler();
  if (!mount.running) await mount.start();

  for (const each of world.mounts) await each.fs.statfs();
  if (lapses.current.delete(mount)) lapses.count++;
}

async function run(world: World) {
  const { random } = world;
  world.maxDelayMs = random.pick([1, 20, 150]);
  for (let count = 0; count < 3; count++) {
    const mount = await world.mount({ writeThrough: random.chance(0.15), cachedRecords: random.pick([16, 10_000]) });
    mount.invalidationMs = () => random.skewed(3000);
  }
  const lapses = new Lapses();
  const all = [Registers, Appends, ExclusiveCreates, LockedCounter, PrivateTrees].map(
    (Kind) => new Kind(world, lapses),
  );
  const chosen = all.filter(() => random.chance(0.5));
  const workloads = chosen.length > 0 ? chosen : [all[0]];
  for (const workload of workloads) await workload.prepare(world.mounts[0]);
  await world.mounts[0].vfs.drain();

  let running = true;
  const paceMs = random.pick([300, 2000, 6000]);
  const actors = world.mounts.map(async (mount) => {
    while (running) {
      await sleep(random.chance(0.5) ? 0 : lapses.current.size > 0 ? 1000 : random.skewed(paceMs));
      await world.until('the mount to start', () => mount.running);
      const { vfs } = mount;
      const crashed = () => !mount.running || mount.vfs !== vfs;
      await random
        .pick(workloads)
        .step(mount, crashed)
        .catch((error) => {
          if (!crashed()) throw error;
        });
    }
  });
  const faults = (async () => {
    for (let count = 0; count < FAULTS; count++) {
      await sleep(random.below(paceMs));
      await injectFault(world, lapses);
    }
    running = false;
  })();
  await Promise.all([faults, ...actors]).finally(() => (running = false));

  for (const mount of world.mounts) await mount.unmount();
  const fresh = await world.mount();
  for (const workload of workloads) await workload.verify(fresh);
  audit(world);
  if (lapses.count === 0)
    assert.deepEqual(
      world.logged.filter(({ msg }) => /conflict|skipped|lost a lock/.test(msg)),
      [],
    );
}

describe('several mounts under faults', () => {
  const [first, last = first] = (process.env.SFS_SEEDS ?? scaled('1-100', '1-10000')).split('-').map(Number);
  it(`keep the promises on seeds ${first} to ${last} #soak`, async function () {
    this.timeout(0);
    for (let seed = first; seed <= last; seed++) await simulate(seed, run);
  });
});
