import assert from 'node:assert/strict';
import { mount, startRole, type Mount, type Service } from '../support/cluster.js';
import { waitFor } from '../support/process.js';
import { useSandbox } from '../support/sandbox.js';

describe('a cluster with two copies on three volume servers', () => {
  const sandbox = useSandbox('all');
  let master: Service;
  let filer: Service;
  let volumes: Service[];
  let mounted: Mount;
  const ask = (...args: string[]) => sandbox().sfs([...args, '--master', master.address('master')]);
  const replication = (...args: string[]) => sandbox().sfs(['replication', ...args, '--filer', filer.address('filer')]);
  const healthy = () => waitFor('a healthy cluster', async () => (await ask('status')).status === 0);
  const layout = async () => JSON.parse((await ask('status', '--json')).stdout).layout;

  async function verify() {
    await mounted.remount();
    await sandbox().sh('for copy in mnt/copy-*; do diff -r source "$copy"; done');
  }

  before(async function () {
    this.timeout(60_000);
    master = await startRole(sandbox(), 'master', ['--replication', '001', '--volume-size', '8MiB']);
    const join = ['--master', master.address('master')];
    const startVolume = (name: string) => startRole(sandbox(), 'volume', join, name);
    [filer, ...volumes] = await Promise.all([
      startRole(sandbox(), 'filer', join),
      ...['v0', 'v1', 'v2'].map(startVolume),
    ]);
    mounted = await mount(sandbox(), filer);
    await sandbox().sh(`mkdir source; head -c 24M /dev/urandom > source/large
      for n in $(seq 40); do head -c $((n * 700)) /dev/urandom > source/$n; done
      cp -a source mnt/copy-1; sync mnt`);
  });

  it('loses nothing with the directory of a killed server, and has all its copies again with no operator', async () => {
    const copying = sandbox().sh('cp -a source mnt/copy-2; sync mnt');
    await volumes[0]!.kill();
    await sandbox().sh('rm -r v0');
    await copying;
    const { status, stdout } = await ask('status');
    assert.equal(status, 1);
    assert.match(stdout, /^DEGRADED +volumes? [\d, ]+ ha\w+ 1 of 2 copies: copied again in \d+ s, unless \S+ returns/m);
    assert.match((await ask('repair', '--dry-run')).stdout, /^would copy volume \d+ \(.*\) to 127/m);
    await volumes[0]!.start();
    await healthy();
    await volumes[1]!.kill();
    await verify();
    await volumes[1]!.start();
    await healthy();
  });

  it('drains a server and balances back onto it, after showing each plan', async () => {
    const address = volumes[2]!.address('volume');
    const files = async () => Number(await sandbox().sh('find v2 -name "*.vol" | wc -l'));
    const before = await files();
    assert.match((await ask('drain', address, '--dry-run')).stdout, /^would move volume \d+ .* from \S+v2\/volume to/m);
    assert.equal(await files(), before);
    const drained = await ask('drain', address, '--rate', '1GiB');
    assert.match(drained.stdout, /^\[1\/\d+\] move volume[^]*is drained\n$/);
    assert.deepEqual([drained.status, await files()], [0, 0]);
    const stuck = await ask('drain', volumes[1]!.address('volume'), '--dry-run');
    assert.match(stuck.stdout, /^STUCK volume \d+: replication 001 cannot be met/);
    assert.equal(stuck.status, 1);
    assert.match((await ask('drain', '127.0.0.1:1')).stderr, /no volume server 127.0.0.1:1 has reported/);
    assert.equal((await ask('drain', address, '--cancel')).status, 0);
    assert.equal((await ask('balance')).status, 0);
    assert.ok((await files()) > 0);
    await verify();
  });

  it('gives a tree its own replication, and refuses one that the cluster cannot meet', async () => {
    await mounted.sh('mkdir -p precious/old; sync .');
    assert.match((await replication('/precious', '010')).stderr, /010 cannot be met.* on 1 rack/);
    assert.equal((await replication('/precious', '2')).status, 2);
    assert.match((await replication('/absent', '002')).stderr, /"\/absent": no such file/);
    assert.equal((await replication('/precious', '002')).stdout, '002\n');
    assert.equal((await replication('/')).stdout, "001 (the cluster's default)\n");
    await mounted.sh('mkdir precious/old/new; echo kept > precious/old/new/file; sync .');
    const threefold = (await layout()).volumes.filter((volume: { copies: string[] }) => volume.copies.length === 3);
    assert.ok(threefold.length > 0);
    await Promise.all([volumes[0]!.kill(), volumes[1]!.kill()]);
    await mounted.remount();
    assert.equal(await mounted.sh('cat precious/old/new/file'), 'kept\n');
  });
});
