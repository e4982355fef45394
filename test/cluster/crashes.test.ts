import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import fc from 'fast-check';
import { mount, startCluster, startServer } from '../support/cluster.js';
import { MODES } from '../support/modes.js';
import { useSandbox } from '../support/sandbox.js';
import { scaled } from '../support/scale.js';

const FILE_CONTENT = `file_content = lambda i: content(i, [0, 100, 5000, 70_000, 70_000, 900_000, 100, 5 * MiB][i % 8] + i)`;

/** Prints each file's number once its close has returned, and goes on until it is sent a line. */
function copyInto(folder: string, { syncEvery = 0 } = {}) {
  return `
    import itertools, select
    ${FILE_CONTENT}
    os.mkdir('${folder}')
    for i in itertools.takewhile(lambda _: not select.select([0], [], [], 0)[0], itertools.count()):
        with open(f'${folder}/draft-{i}', 'wb') as file:
            file.write(file_content(i)); file.flush()
            if ${syncEvery} and i % ${syncEvery || 1} == 0: os.fsync(file.fileno())
        os.rename(f'${folder}/draft-{i}', f'${folder}/{i}')
        print(i)`;
}

function verify(folder: string, copyOutput: string) {
  return `
    ${FILE_CONTENT}
    for i in range(${copyOutput.split('\n').length - 1}): equal((i, read(f'${folder}/{i}')), (i, file_content(i)))
    equal([name for name in os.listdir('${folder}') if not name.removeprefix('draft-').isdigit()], [])`;
}

describe('kill -9', () => {
  const sandbox = useSandbox();

  for (const [mode, flags] of Object.entries(MODES)) {
    it(`of every server in mid-copy lets the copy go on, and loses nothing (${mode})`, async () => {
      const server = await startServer(sandbox());
      const mounted = await mount(sandbox(), server, flags);
      const copy = sandbox().startPython(copyInto('copy', { syncEvery: 5 }), 'mnt');
      await copy.printed(/^12$/m);
      await server.crashAndRestart();
      await copy.printed(new RegExp(`^${copy.stdout.split('\n').length + 12}$`, 'm'));
      copy.send();
      await copy.succeeded();
      await mounted.remount();
      await mounted.python(verify('copy', copy.stdout));
    });
  }

  it('of the servers and the mount loses nothing that was fsynced, even without the journal', async () => {
    const server = await startServer(sandbox());
    const mounted = await mount(sandbox(), server, ['--cache-dir', 'cache']);
    await mounted.python(`
      os.makedirs('new/folder')
      with open('new/folder/file', 'wb', 0) as file: file.write(content(1, 5 * MiB)); os.fsync(file.fileno())
    `);
    await Promise.all([server.kill(), mounted.kill()]);
    await sandbox().sh('rm -r cache');
    await server.start();
    await mounted.start();
    await mounted.python(`equal(read('new/folder/file'), content(1, 5 * MiB))`);
  });

  it('of the mount or a server at a random moment keeps every file that was closed #soak', async () => {
    const cluster = await startCluster(sandbox());
    const mounted = await mount(sandbox(), cluster.filer, ['--write-buffer', '32MiB', '--journal-size', '64MiB']);
    const victims = [mounted, cluster.filer, mounted, cluster.volume, mounted, cluster.master];
    const delaysMs = fc.sample(fc.noBias(fc.nat(scaled(300, 1500))), { seed: 1, numRuns: scaled(6, 100) });
    for (const [round, delayMs] of delaysMs.entries()) {
      const victim = victims[round % victims.length]!;
      const copy = sandbox().startPython(copyInto(`round-${round}`), 'mnt');
      await copy.printed(/^0$/m);
      await sleep(delayMs);
      await victim.crashAndRestart();
      copy.send();
      await (victim === mounted ? copy.ended() : copy.succeeded());
      await mounted.python(verify(`round-${round}`, copy.stdout));
      await mounted.remount();
      await mounted.python(verify(`round-${round}`, copy.stdout));
      assert.equal(await mounted.sh(`rm -r round-${round}; ls`), '');
    }
  });
});
