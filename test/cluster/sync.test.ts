import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { mount, startServer, type Mount, type Service } from '../support/cluster.js';
import { waitFor } from '../support/process.js';
import { SFS, useSandbox } from '../support/sandbox.js';
import { scaled } from '../support/scale.js';
import { Random } from '../support/sim/random.js';

describe('two clusters with different secrets', () => {
  const sandbox = useSandbox('all');
  let servers: Service[];
  let mounts: Mount[];
  before(async () => {
    servers = await Promise.all(['east', 'west'].map((name) => startServer(sandbox(), [], `${name}-data`)));
    mounts = await Promise.all(['east', 'west'].map((name, index) => mount(sandbox(), servers[index], [], name)));
  });
  const ends = () => ['--from', servers[0]!.address('filer'), '--to', servers[1]!.address('filer')];
  const watch = (...flags: string[]) => ['watch', '--filer', servers[0]!.address('filer'), ...flags];
  const linesOf = (text: string) =>
    text
      .trimEnd()
      .split('\n')
      .map((line) => JSON.parse(line));

  it('converge while both are written to and sync is killed at random, and verify finds one wrong byte #soak', async () => {
    const pair = [...ends(), '--from-path', '/work'];
    await Promise.all(mounts.map((one) => one.sh('mkdir work')));
    // Each has a tree of its own, which it can predict, and both fight over the files in `shared`.
    const writers = mounts.map((_, side) =>
      sandbox().startPython(
        `
        import itertools, random, time
        random.seed(${side})
        os.makedirs('own${side}/0'); os.makedirs('shared', exist_ok=True)
        model, folder = {}, 'own${side}/0'
        for step in itertools.count(1):
            if os.path.exists('../../stop'): break
            name, size = str(random.randrange(30)), random.choice([0, 100, 5000, 100_000] * 5 + [2 * MiB])
            if name in model and step % 3 == 0: os.unlink(f'{folder}/{name}'); del model[name]
            else: write(f'{folder}/{name}', content(step, size)); model[name] = step, size
            if step % 40 == 0: os.rename(folder, folder := f'own${side}/{step}')
            if step % 10 == 0: write(f'shared/{step % 3}', b'${side} %d' % step)
            time.sleep(0.02)
        os.fsync(os.open('..', os.O_RDONLY))
        print('written'); input()
        for root in '../../east/work', '../../west/work':
            equal(os.listdir(f'{root}/own${side}'), [os.path.basename(folder)])
            equal(sorted(os.listdir(f'{root}/{folder}')), sorted(model))
            for name, (step, size) in model.items(): equal(read(f'{root}/{folder}/{name}'), content(step, size))
        `,
        `${mounts[side]!.dir}/work`,
      ),
    );
    const random = new Random(1);
    for (let kill = 0; kill < scaled(5, 100); kill++) {
      const sync = await sandbox().serve(['sync', ...pair, '--both-ways']);
      await sleep(random.below(700));
      assert.equal((await sync.stop('SIGKILL')).signal, 'SIGKILL', sync.describe());
    }
    await sandbox().sh('touch stop');
    for (const writer of writers) await writer.printed(/written/);

    const sync = await sandbox().serve(['sync', ...pair, '--both-ways', '--metrics-port', '0']);
    const metrics = async () => (await fetch(`http://${/metrics (\S+),/.exec(sync.stdout)![1]}/metrics`)).text();
    const verify = (...flags: string[]) => sandbox().sfs(['verify', ...pair, ...flags]);
    await waitFor(
      'no lag',
      async () => /^sfs_sync_lag_seconds 0$/m.test(await metrics()) && (await verify('--attributes')).status === 0,
    );
    sync.signal('SIGTERM');
    await sync.succeeded();
    for (const writer of writers) writer.send();
    for (const writer of writers) await writer.succeeded();

    await sandbox().python(`write('east/work/big', content(1, 3 * MiB)); os.fsync(os.open('east', os.O_RDONLY))`);
    assert.match(
      await sandbox()
        .spawn([SFS, 'sync', ...pair, '--both-ways', '--once'])
        .succeeded(),
      /^copied 1 \(3 MiB sent\)/,
    );
    await sandbox().python(`
      fd = os.open('west/work/big', os.O_RDWR)
      os.pwrite(fd, bytes([os.pread(fd, 1, 2_500_000)[0] ^ 1]), 2_500_000); os.close(fd)
    `);
    const [text, json] = await Promise.all([verify(), verify('--json')]);
    assert.deepEqual([text.status, json.status], [1, 1]);
    assert.match(text.stdout, /^content +\/big +\(--to is newer\)\n1 difference in \d+ entries/);
    const [difference, summary] = linesOf(json.stdout);
    assert.deepEqual(
      [difference.kind, difference.path, difference.newer, summary.differences],
      ['content', '/big', 'to', 1],
    );
  });

  it('watch prints changes below a path, from a position or a time, and follows across a restart', async () => {
    await mounts[0]!.sh('mkdir seen seen-not; sync .');
    const since = new Date().toISOString();
    const following = sandbox().spawn([SFS, ...watch('--path', '/seen', '--json')]);
    await following.printed(/watching from/, 'stderr');
    await mounts[0]!.sh(String.raw`mkdir seen/$'a\n\e\xff' seen-not/b; sync .`);
    await servers[0]!.crashAndRestart();
    await mounts[0]!.sh('mv seen-not/b seen/b; sync .');
    await following.printed(/rename/);
    following.signal('SIGTERM');
    const [made, moved, ...rest] = linesOf(await following.succeeded());
    assert.equal(Buffer.from(made.pathBase64, 'base64').toString('latin1'), '/seen/a\n\x1b\xff');
    assert.deepEqual(
      [made.kind, made.type, moved.oldPath, moved.path, rest],
      ['create', 'directory', '/seen-not/b', '/seen/b', []],
    );

    const past = (...flags: string[]) =>
      sandbox()
        .spawn([SFS, ...watch('--no-follow', '--path', 'seen/', ...flags)])
        .succeeded();
    const [byTime, byPosition] = await Promise.all([past('--since', since), past('--after', made.position)]);
    assert.match(
      byTime,
      /^\d+ \S+Z create +"\/seen\/a\\x0a\\x1b\\xff\/"\n\d+ \S+ rename +\/seen-not\/b\/ -> \/seen\/b\/\n$/,
    );
    assert.equal(byPosition, byTime.replace(/.*\n/, ''));
  });

  it('get a clear refusal of bad input, and no summary after a failed walk', async () => {
    await sandbox().sh('mkdir east/walk west/walk');
    await sandbox().python(`
      import glob
      for side in 'east', 'west': write(f'{side}/walk/file', content(10**9, 4096)); os.fsync(os.open(side, os.O_RDONLY))
      [(path, at)] = [(path, at) for path in glob.glob('west-data/volume/*.vol') if (at := read(path).find(content(10**9, 4096))) >= 0]
      os.pwrite(os.open(path, os.O_WRONLY), b'damage', at + 100)
    `);
    const cases: [string[], number, RegExp][] = [
      [['verify', ...ends(), '--from-path', '/walk'], 1, /cannot compare "\/file"/],
      [['verify', ...ends(), '--from-path', '/absent'], 1, /there is no directory .*\/absent/],
      [['verify', ...ends(), '--modified-before', '2026-02-30'], 2, /Give a time/],
      [['sync', ...ends(), '--to-secret-file', 'east-data/secret'], 1, /wrong secret/],
      [['sync', ...ends(), '--from-path', '/a/../b'], 2, /no "\." or "\.\."/],
      [watch('--after', '99999999'), 1, /does not go on from 99999999/],
    ];
    for (const [args, status, message] of cases) {
      const outcome = await sandbox().sfs(args);
      assert.deepEqual([outcome.status, outcome.stdout], [status, ''], outcome.stderr);
      assert.match(outcome.stderr, message);
    }
  });
});
