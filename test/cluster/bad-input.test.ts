import assert from 'node:assert/strict';
import { once } from 'node:events';
import { readFileSync, statSync, writeFileSync } from 'node:fs';
import { createServer, type AddressInfo } from 'node:net';
import { mount, startRole, startServer, type Service } from '../support/cluster.js';
import type { Outcome } from '../support/process.js';
import { ROOT, SFS, useSandbox } from '../support/sandbox.js';

function assertOneLine({ status, stdout, stderr }: Outcome, expectedStatus: number, pattern: RegExp) {
  assert.match(stderr, /^sfs: [^\n]+\n$/);
  assert.match(stderr, pattern);
  assert.deepEqual({ status, stdout }, { status: expectedStatus, stdout: '' });
}

describe('bad input', () => {
  const sandbox = useSandbox('all');
  const FREE_PORTS = '--master-port 0 --volume-port 0 --filer-port 0';
  let server: Service;
  let filer: string;
  before(async () => {
    server = await startServer(sandbox());
    filer = `--filer ${server.address('filer')}`;
  });

  const run = (line: string, env?: NodeJS.ProcessEnv) => sandbox().sfs(line.split(' '), env);
  const refuses = async (line: string, pattern: RegExp, env?: NodeJS.ProcessEnv) =>
    assertOneLine(await run(line, env), 1, pattern);

  for (const [line, pattern] of Object.entries({
    'mount mnt --write-buffer lots': /--write-buffer.*'lots'.*such as 64MiB/,
    'mount mnt --write-buffer 10': /--write-buffer.*at least 1 MiB/,
    'mount mnt --outage-timeout 30': /--outage-timeout.*such as 30s/,
    'mount mnt --filer nowhere': /--filer.*HOST:PORT/,
    'mount mnt --path a/../b': /--path.*such as/,
    'mount mnt -o ro,fast': /"fast".*use .*noexec/,
    'mount mnt --cache-dir mnt/cache': /inside the mount.*--cache-dir/,
    'mount mnt --data-dir mnt': /inside the mount.*--data-dir/,
    'mount mnt --readonly': /unknown option.*Did you mean --read-only/,
    mount: /missing required argument 'dir'/,
    'volume --data-dir d': /required option '--master/,
    'master --data-dir d --port 60000': /--port.*up to 55535/,
    mout: /unknown command.*Did you mean.*mount/,
  })) {
    it(`is bad usage: sfs ${line}`, async () => assertOneLine(await run(line), 2, pattern));
  }

  it('a missing mount point is made, but not its parents', async () => {
    await refuses(`mount no/such/dir ${filer}`, /no\/such\/dir does not exist.*mkdir -p/);
    await (await mount(sandbox(), server, [], 'made here')).unmount();
    assert.ok(statSync(sandbox().path('made here')).isDirectory());
  });

  it('a mount point that is a file or has files in it', async () => {
    await sandbox().sh('mkdir full; echo kept > full/file');
    await refuses(`mount full/file ${filer}`, /not a directory; choose/);
    await refuses(`mount full ${filer}`, /not empty.*-o nonempty/);
    await refuses(`mount full ${filer} --daemon`, /not empty.*-o nonempty/);
    await (await mount(sandbox(), server, ['-o', 'nonempty'], 'full')).unmount();
    assert.equal(await sandbox().sh('cat full/file'), 'kept\n');
  });

  it('a mount point or cache directory in use, and an unmount while busy', async () => {
    const mounted = await mount(sandbox(), server, ['--cache-dir', 'cache'], 'taken');
    await refuses(`mount taken ${filer}`, /already mounted; run sfs umount/);
    await refuses(`mount other ${filer} --cache-dir cache`, /cache is in use.*choose another/);
    const user = sandbox().startShell('echo in; read', 'taken');
    await user.printed(/in/);
    await refuses('umount taken', /busy.*end the programs/);
    await mounted.sh('echo still > mounted');
    await user.stop();
    await mounted.unmount();
    for (const command of ['umount', 'status']) await refuses(`${command} taken`, /not an sfs mount/);
  });

  it('a stale mount is mended by sfs mount and by sfs umount, and loses nothing', async () => {
    const mounted = await mount(sandbox(), server, [], 'stale');
    await mounted.sh('echo kept > survivor');
    await mounted.kill();
    await refuses('status stale', /is gone; run sfs mount again/);
    await mounted.start();
    assert.match(mounted.process.stderr, /removed the stale mount/);
    assert.equal(await mounted.sh('cat survivor; sync .'), 'kept\n');
    await mounted.kill();
    assert.equal((await run('umount stale')).status, 0);
    assert.deepEqual(sandbox().mountPoints(), []);
  });

  it('no /dev/fuse', async () => {
    const withoutDevice = 'mkdir dev; mount -t tmpfs tmpfs dev; cp -a /dev/null dev; mount --move dev /dev; exec "$@"';
    const argv = ['unshare', '--mount', 'sh', '-ec', withoutDevice, 'sh', SFS, ...`mount mnt ${filer}`.split(' ')];
    assertOneLine(await sandbox().spawn(argv).ended(), 1, /\/dev\/fuse does not exist.*modprobe fuse/);
  });

  it('no Rust toolchain', async () => {
    await sandbox().sh(`
      mkdir -p checkout/native tools; cd '${ROOT}'
      cp -a package*.json proto scripts "$OLDPWD/checkout"; cp -a native/{Cargo.*,build.rs,src} "$OLDPWD/checkout/native"
      cd -; mkdir checkout/node_modules; touch checkout/node_modules/.installed
      ln -s '${process.execPath}' $(type -p dirname readlink find flock) tools
    `);
    const env = { PATH: sandbox().path('tools'), CARGO_HOME: sandbox().path('no-cargo') };
    assertOneLine(
      await sandbox()
        .spawn([sandbox().path('checkout/scripts/sfs'), '--help'], env)
        .ended(),
      1,
      /Rust toolchain.*install/,
    );
  });

  it('a port in use', async () => {
    const port = server.address('volume').split(':')[1];
    await refuses(
      `server --data-dir second ${FREE_PORTS} --volume-port ${port} --log-level error`,
      new RegExp(`${port}.*in use.*another port`),
    );
  });

  it('a data directory that is in use, of an unknown version, or a file', async () => {
    await refuses(`server --data-dir data ${FREE_PORTS}`, /data is in use.*another directory/);
    await refuses('master --data-dir data --port 0', /master is in use.*another directory/);
    await sandbox().sh('mkdir future; echo "sfs server 99" > future/FORMAT; touch plain');
    await refuses('mount mnt --data-dir future', /future has server format version 99.*use the sfs that wrote it/);
    await refuses('mount mnt --data-dir plain', /plain .*not a directory.*--data-dir/);
    assert.equal(readFileSync(sandbox().path('future/FORMAT'), 'utf8'), 'sfs server 99\n');
  });

  it('an unreachable filer or master', async () => {
    // It hangs up on every caller, and keeps the port from any other test's server.
    const dead = createServer((socket) => socket.destroy()).unref();
    await once(dead.listen(0, '127.0.0.1'), 'listening');
    const address = `127.0.0.1:${(dead.address() as AddressInfo).port - 10_000}`;
    await Promise.all([
      refuses(`mount mnt --filer ${address} --outage-timeout 1s`, new RegExp(`cannot reach.*${address}`), {
        SFS_SECRET: 'any',
      }),
      refuses(`status --master ${address}`, /cannot reach a master.*--master/, { SFS_SECRET: 'any' }),
    ]);
    dead.close();
  });

  it('a wrong secret', async () => {
    const master = `--master ${server.address('master')}`;
    const joins = ['volume', 'filer'].map((role) => `${role} --data-dir stranger --port 0 ${master}`);
    for (const line of [`mount mnt ${filer}`, `status ${master}`, `vacuum ${master}`, ...joins]) {
      await refuses(line, /wrong secret.*SFS_SECRET/, { SFS_SECRET: 'not this one' });
    }
  });

  it('a secret that is missing, empty, or not text', async () => {
    const master = await startRole(sandbox(), 'master', [], 'lone');
    const status = `status --master ${master.address('master')}`;
    await sandbox().sh('echo > empty; printf "one\\ntwo\\n" > lines');
    await refuses(`${status} --secret-file absent`, /absent.*no such file.*--secret-file/);
    await refuses(`${status} --secret-file empty`, /empty is empty/);
    await refuses(`${status} --secret-file lines`, /not one line/);
    await refuses(`${status} --secret-file /dev/zero`, /over 4096 bytes/);
    await sandbox().sh('rm lone/secret');
    await refuses(status, /no secret is known.*SFS_SECRET/);
    await master.stop();
  });

  it('a secret file as editors save it reads as a clean one does', async () => {
    const text = `\ufeff${readFileSync(sandbox().path('data/secret'), 'utf8').trim()} \r\n`;
    for (const bytes of [Buffer.from(text), Buffer.from(text, 'utf16le'), Buffer.from(text, 'utf16le').swap16()]) {
      writeFileSync(sandbox().path('saved'), bytes);
      const { status, stderr } = await run(`status --master ${server.address('master')} --secret-file saved`);
      assert.equal(status, 0, stderr);
    }
  });

  it('a --path that is missing or a file', async () => {
    const mounted = await mount(sandbox(), server);
    await mounted.sh('touch plain');
    await mounted.unmount();
    await refuses(`mount mnt ${filer} --path /absent`, /\/absent/);
    await refuses(`mount mnt ${filer} --path /plain`, /\/plain/);
  });
});
