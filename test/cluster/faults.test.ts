// A mount copy and an S3 load run while one fault follows another. SFS_SEED picks the faults, and an odd one turns TLS
// on. SFS_FAULTS sets their number.

import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import path from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { Site, type Role, type Server } from '../support/faults/site.js';
import { HUB_HOST } from '../support/network.js';
import { waitFor, type Process } from '../support/process.js';
import { PYTHON, SFS, useSandbox } from '../support/sandbox.js';
import { scaled, SOAK } from '../support/scale.js';
import { Random } from '../support/sim/random.js';

const SEED = Number(process.env.SFS_SEED ?? scaled(1, 2));
const FAULT_COUNT = Number(process.env.SFS_FAULTS ?? scaled(4, 50));
const MAX_PAUSE_SECONDS = 20;
const STUCK_MS = 90_000;

/** Each resolves with its undoing. */
const HARMS = {
  async kill(server: Server) {
    await server.process.stop('SIGKILL');
    return () => server.start();
  },
  async pause({ process }: Server) {
    process.signal('SIGSTOP');
    return async () => process.signal('SIGCONT');
  },
  async partition({ machine }: Server) {
    await machine.unplug();
    return machine.plug;
  },
};

type Fault = { role: Role; harm: keyof typeof HARMS } | { role: 'PostgreSQL'; harm: 'fast' | 'immediate' };

/** Any four in a row from the start hold each harm, each role and a restart, and any twelve every pairing. */
function* faults(random: Random): Generator<Fault, never> {
  for (;;) {
    const roles = random.shuffled<Role>(['master', 'filer', 'volume']);
    const harms = random.shuffled(['kill', 'pause', 'partition'] as const);
    for (let turn = 0; turn < 3; turn++) {
      for (const [index, role] of roles.entries()) yield { role, harm: harms[(index + turn) % 3]! };
      yield { role: 'PostgreSQL', harm: random.chance(0.5) ? 'fast' : 'immediate' };
    }
  }
}

/** How long each of its rounds took, in seconds. */
function stepsOf(load: Process) {
  assert.ok(!load.outcome, load.describe());
  return [...load.stdout.matchAll(/^step (\S+)\n/gm)].map(([, seconds]) => Number(seconds));
}

describe('a cluster with two of everything', () => {
  const sandbox = useSandbox();
  let site: Site;
  let loads: Process[];

  afterEach(function () {
    site.postgres?.dispose();
    if (this.currentTest!.state !== 'failed' && !SOAK) return;
    const file = path.join(tmpdir(), `sfs-faults-${SEED}.log`);
    site.saveLogs(file);
    console.error(`The logs of every process are in ${file}`);
  });

  const mountAt = (dir: string) =>
    site.serve(dir, ['mount', sandbox().path(dir), '--filer', site.addresses('filer'), '--read-cache', '1MiB']);

  async function startLoads() {
    const [gateway] = await Promise.all([
      site.serve('s3', ['s3', '--host', HUB_HOST, '--filer', site.addresses('filer')]),
      mountAt('mnt'),
    ]);
    const script = (name: string) => fileURLToPath(new URL(`../support/faults/${name}`, import.meta.url));
    const tsx = [process.execPath, '--import', import.meta.resolve('tsx/esm')];
    return [
      site.spawn('copy-load', [PYTHON, script('copy-load.py'), 'mnt', `${SEED}`]),
      site.spawn('s3-load', [...tsx, script('s3-load.ts'), /http[^\s,]+/.exec(gateway.stdout)![0], `${SEED}`]),
    ];
  }

  /** Waits for whole rounds of both loads that began after this call. */
  async function progress() {
    const from = loads.map((load) => stepsOf(load).length);
    await waitFor('the loads', () => loads.every((load, at) => stepsOf(load).length > from[at]! + 2), STUCK_MS);
  }

  async function fullHealth() {
    for (const deadlineMs = Date.now() + STUCK_MS; ; await sleep(1000)) {
      const { status, stdout, stderr } = await site.ask('status');
      if (status === 0) return;
      assert.ok(Date.now() < deadlineMs, `the cluster stays degraded:\n${stdout}${stderr}`);
    }
  }

  let volumeTurn = 0;
  async function inflict(fault: Fault) {
    if (fault.role === 'PostgreSQL') {
      await site.postgres.restart(fault.harm);
      return { title: `restart PostgreSQL (${fault.harm})`, mend: async () => {} };
    }
    const servers = site.servers[fault.role];
    const [active] = servers.toSorted((a, b) => b.epoch - a.epoch);
    const victim = fault.role === 'volume' ? servers[volumeTurn++ % servers.length]! : active!;
    return { title: `${fault.harm} ${victim.name}`, mend: await HARMS[fault.harm](victim) };
  }

  it(`shows applications no error through ${FAULT_COUNT} faults, and keeps every byte #soak`, async function () {
    this.timeout(0);
    site = new Site(sandbox());
    await site.start(SEED % 2 === 1);
    loads = await startLoads();
    await progress();
    const random = new Random(SEED);
    const plan = faults(random);
    const tooLong: string[] = [];
    for (let number = 1; number <= FAULT_COUNT; number++) {
      const from = loads.map((load) => stepsOf(load).length);
      const fault = plan.next().value;
      const startMs = Date.now();
      const { title, mend } = await inflict(fault);
      // The loads must get past the fault while it lasts. Some faults also outlast every timeout.
      await Promise.all([progress(), sleep(fault.role === 'PostgreSQL' ? 0 : random.skewed(scaled(1, 30_000)))]);
      const heldMs = Date.now() - startMs;
      await mend();
      await Promise.all([progress(), fault.role === 'volume' && fullHealth()]);
      const pauses = loads.map((load, at) => Math.max(...stepsOf(load).slice(from[at])));
      const [mount, s3, held] = [...pauses, heldMs / 1000].map((seconds) => seconds.toFixed(1));
      const line = `${number}. ${title} at ${startMs} for ${held} s: the mount paused ${mount} s, and S3 ${s3} s`;
      if (SOAK) console.log(line);
      if (Math.max(...pauses) >= MAX_PAUSE_SECONDS) tooLong.push(line);
    }

    for (const load of loads) load.send();
    const kept = await Promise.all(loads.map(async (load) => (await load.succeeded(STUCK_MS)).split('kept\n')[1]!));
    writeFileSync(sandbox().path('sums'), kept.join(''));
    await site.spawn('umount', [SFS, 'umount', 'mnt']).succeeded();
    await mountAt('fresh');
    await sandbox().sh(
      `md5sum --quiet --strict -c ../sums; diff <(find copies load -type f | sort) <(cut -c35- ../sums | sort)`,
      'fresh',
    );
    const checked = await site.ask('fsck', '--remove-orphans');
    assert.equal(checked.status, 0, checked.stdout + checked.stderr);
    assert.deepEqual(tooLong, []);
  });
});
