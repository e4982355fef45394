import assert from 'node:assert/strict';
import { mount, startRole } from '../support/cluster.js';
import { waitFor } from '../support/process.js';
import { withReplicas } from '../support/replicas.js';
import { useSandbox } from '../support/sandbox.js';
import { Contents, encode, filesIn } from '../support/sealed.js';
import { flipByte, SECRET } from '../support/storage.js';

const TREE = `mkdir -p tree/a/b; for n in $(seq 60); do head -c $((n * n * 7)) /dev/urandom > tree/a/$n; done
  head -c 9M /dev/urandom > tree/a/b/big; head -c 3M /dev/urandom > tree/doomed`;

describe('sfs ec and sfs scrub', () => {
  const sandbox = useSandbox();

  it('keeps a tree through the loss of 2 of 7 servers, and rebuilds its shards with no operator', async () => {
    const master = await startRole(sandbox(), 'master', ['--volume-size', '8MiB']);
    const at = ['--master', master.address('master')];
    const [filer, ...servers] = await Promise.all([
      startRole(sandbox(), 'filer', at),
      ...[...'abcdefg'].map((name) => startRole(sandbox(), 'volume', at, name)),
    ]);
    const [mounted] = await Promise.all([mount(sandbox(), filer), sandbox().sh(TREE)]);
    const sfs = async (...args: string[]) => {
      const { status, stdout, stderr } = await sandbox().sfs([...args, ...at]);
      return `${status} ${stdout}${stderr}`;
    };
    async function compare() {
      await mounted.remount();
      await sandbox().sh('diff -r tree mnt/tree');
    }
    await sandbox().sh('cp -r tree mnt; sync mnt');

    assert.match(
      await sfs('ec', 'encode', '--all'),
      /^0 .*encode volume 1 as 10\+4: survives the loss of any 2 servers/,
    );
    assert.equal(await sandbox().sh("find [a-g] -name '*.vol' -size +4k"), '');
    await Promise.all([servers[1]!.kill(), servers[4]!.kill()]);
    await compare();
    assert.match(await sfs('status'), /^1 .*DEGRADED +volumes? [\d, ]+ ha\w+ 10 of 14 shards/s);

    const admin = await sandbox().serve([
      'admin',
      ...at,
      '--data-dir',
      'admin',
      '--port',
      '0',
      '--repair-after',
      '1s',
      '--scan-every',
      '200ms',
    ]);
    const worker = await sandbox().serve(['worker', '--admin', /127\.0\.0\.1:\d+/.exec(admin.stdout)![0]]);
    await waitFor('the rebuild', async () =>
      /^0 .*10\+4 shards: survives the loss of any 1 server/s.test(await sfs('status')),
    );
    await Promise.all([worker.stop(), admin.stop()]);
    await servers[0]!.kill();
    await compare();

    await servers[0]!.start();
    const [shard] = filesIn(sandbox().path('c'), /\.shard$/);
    flipByte(shard!, 5000);
    assert.match(await sfs('scrub', '--rate', '1g'), /^0 .*mended 127\S+ \S+: bytes 0-\d+ of shard/s);
    assert.match(await sfs('ec', 'decode', '--all'), /^0 .*decode volume 1: it is a plain volume again/);
    assert.deepEqual(filesIn(sandbox().dir, /^[acdfg]\/.*\.sealed/), []);
    await compare();
  });

  it('moves the shards off a server that is drained, or says that it cannot', async () => {
    await withReplicas('a', { replication: '000' }, async (cluster) => {
      const contents = new Contents(cluster.store);
      await contents.add([50_000]);
      await encode(cluster.master, 1, '2+1');
      const { address } = (await cluster.status()).servers[0]!;
      await sandbox().sh(`umask 077; printf %s '${SECRET}' > secret`);
      const drain = () =>
        sandbox().sfs(['drain', address, '--master', cluster.access.masters[0]!, '--secret-file', 'secret']);
      const stuck = await drain();
      assert.match(stuck.stdout, /^STUCK volume 1: no disk has room/, stuck.stderr);
      assert.equal(stuck.status, 1);
      await cluster.up('b');
      assert.match((await drain()).stdout, /move shards 0, 1, 2 of volume 1[^]*is drained\n$/);
      await cluster.down('a');
      await contents.check();
    })();
  });

  it('warns of a single server, frees deleted files, and refuses what makes no sense', async () => {
    const [mounted] = await Promise.all([mount(sandbox(), undefined), sandbox().sh(TREE)]);
    await sandbox().sh('cp -r tree mnt; sync mnt');
    const refusals: [string, number, RegExp][] = [
      ['ec encode', 2, /give --all, or --volume/],
      ['ec encode --all --shards 10', 2, /as in 10\+4/],
      ['ec encode --all --shards 30+3', 2, /at most 32 shards/],
      ['ec decode --volume 77', 1, /no volume 77/],
    ];
    for (const [line, status, message] of refusals) {
      const outcome = await sandbox().sfs(line.split(' '));
      assert.deepEqual([outcome.status, message.test(outcome.stderr)], [status, true], outcome.stderr);
    }
    const encoded = await sandbox().sfs(['ec', 'encode', '--all', '--shards', '4+2']);
    assert.equal(encoded.status, 0, encoded.stderr);
    assert.match(encoded.stderr, /the loss of one server would lose data; 4\+2 takes 3/);
    await sandbox().sh('rm tree/doomed mnt/tree/doomed; echo new | tee tree/new > mnt/tree/new; sync mnt');
    await waitFor('the vacuum', async () => /reclaimed 3(\.\d)? MiB/.test((await sandbox().sfs(['vacuum'])).stdout));
    await mounted.remount();
    await sandbox().sh('diff -r tree mnt/tree');
  });
});
