import assert from 'node:assert/strict';
import { MiB } from '../../core/units.js';
import { mount, startCluster, startServer } from '../support/cluster.js';
import { MODES } from '../support/modes.js';
import { useSandbox } from '../support/sandbox.js';
import { scaled } from '../support/scale.js';

describe('the write buffer', () => {
  const sandbox = useSandbox('all');
  let cluster: Awaited<ReturnType<typeof startCluster>>;
  before(async () => (cluster = await startCluster(sandbox())));
  afterEach(() => cluster.volume.thaw());

  for (const [mode, flags] of Object.entries(MODES)) {
    it(`takes random writes to 1,000 open files, and a file many times its cap of 4 MiB (${mode}) #soak`, async () => {
      const mounted = await mount(sandbox(), cluster.filer, ['--write-buffer', '4MiB', ...flags], mode);
      const plan = `
        dice = random.Random(1)
        writes = [(step % 1000, dice.randrange(2048) * 4096, dice.randbytes(4096)) for step in range(${scaled(3000, 100_000)})]
        large = lambda: (content(part, MiB) for part in range(${scaled(40, 1024)}))`;
      await mounted.python(`${plan}
        import resource; resource.setrlimit(resource.RLIMIT_NOFILE, (1024, 1024))
        os.mkdir('${mode}'); os.chdir('${mode}')
        files = [os.open(str(i), os.O_WRONLY | os.O_CREAT) for i in range(1000)]
        for file, offset, data in writes: os.pwrite(files[file], data, offset)
        with open('large', 'wb') as file: file.writelines(large())
        for fd in files: os.close(fd)
      `);
      await mounted.remount();
      await mounted.python(`${plan}
        for (file, offset), data in sorted({(file, offset): data for file, offset, data in writes}.items()):
            with open(f'${mode}/{file}', 'rb', 0) as opened: equal(os.pread(opened.fileno(), 4096, offset), data)
        with open('${mode}/large', 'rb') as file:
            for part in large(): equal(file.read(MiB), part)
      `);
      await mounted.unmount();
    });
  }

  it('gets back the bytes of a truncated or unlinked file exactly once, dirty or uploading', async () => {
    const mounted = await mount(sandbox(), cluster.filer, ['--write-buffer', '64MiB'], 'budget');
    await mounted.sh('mkdir budget; echo first > budget/first; sync .');
    cluster.volume.freeze();
    const writer = sandbox().startPython(
      `
        files = [open(name, 'wb', 0) for name in ('truncated', 'unlinked', 'both')]
        for file in files: file.write(content(1, 9 * MiB + 5))
        print('written'); input()
        files[0].truncate(3); os.unlink('unlinked'); files[2].truncate(0); os.unlink('both')
        for file in files: file.close()
      `,
      'budget/budget',
    );
    await writer.printed(/written/);
    assert.ok((await mounted.status()).dirtyBytes >= 27 * MiB);
    writer.send();
    await mounted.status();
    cluster.volume.thaw();
    await writer.succeeded();
    await mounted.sh('sync .');
    assert.equal((await mounted.status()).dirtyBytes, 0);
    await mounted.python(`equal(read('budget/truncated'), content(1, 9 * MiB + 5)[:3])`);
    await mounted.unmount();
  });

  it('follows a reopen, rename, unlink or forget that comes while the flush is in flight', async () => {
    const mounted = await mount(sandbox(), cluster.filer, [], 'flight');
    await mounted.sh(
      'mkdir flight; cd flight; for name in reopened renamed unlinked; do echo old > $name; done; sync ..',
    );
    const check = `
      equal(sorted(os.listdir('flight')), ['forgotten', 'new-name', 'reopened'])
      equal([read('flight/' + name) for name in ('forgotten', 'new-name', 'reopened')], [data, data, data + b'!'])`;
    cluster.volume.freeze();
    await mounted.python(`
      data = content(1, 100_000)
      for name in ('reopened', 'renamed', 'unlinked', 'forgotten'): write('flight/' + name, data)
      write('flight/reopened', b'!', 'ab'); os.rename('flight/renamed', 'flight/new-name'); os.unlink('flight/unlinked')
      forget_inodes('.')${check}`);
    assert.ok((await mounted.status()).journalRecords > 0);
    cluster.volume.thaw();
    await mounted.remount();
    await mounted.python(`
      data = content(1, 100_000)${check}`);
    await mounted.unmount();
  });
});

describe('--kernel-writeback', () => {
  const sandbox = useSandbox();

  it('appends through write-only handles, and keeps small writes and an explicit mtime', async () => {
    const mounted = await mount(sandbox(), await startServer(sandbox()), ['--kernel-writeback']);
    assert.equal(await mounted.sh('echo a > f; echo b >> f; cat f'), 'a\nb\n');
    await mounted.sh('seq 100000 > ../numbers; dd if=../numbers of=numbers bs=100 status=none; touch -d @5 numbers');
    await mounted.remount();
    assert.equal(await mounted.sh('echo c >> f; cat f; cmp numbers ../numbers; stat -c %Y numbers'), 'a\nb\nc\n5\n');
  });
});
