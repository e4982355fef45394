// The rules that keep write-back from showing stale data or losing any, each on the real filer and real mounts' logic.

import assert from 'node:assert/strict';
import { sleep } from '../../core/clock.js';
import { Inode } from '../../proto/generated/namespace.js';
import { INODES, numberKey } from '../../server/filer/storage/tables.js';
import { audit } from '../support/sim/audit.js';
import { O_APPEND, O_CREAT, O_EXCL, O_RDONLY, O_RDWR, O_WRONLY, S_IFREG } from '../support/sim/sim-mount.js';
import { scenario, type World } from '../support/sim/world.js';

const PAST_LEASE_MS = 20_000;

async function twoMounts(world: World, settings = {}) {
  const [a, b] = [await world.mount(settings), await world.mount(settings)];
  await a.mkdir('/d');
  return [a, b];
}

async function timed(work: Promise<unknown>) {
  const startMs = Date.now();
  await work;
  return Date.now() - startMs;
}

const isReply = ({ body }) => body.$case === 'reply' && body.value.result?.$case !== 'renewal';
const isWritten = ({ body }) => body.$case === 'reply' && body.value.result?.$case === 'written';

describe('exclusive leases', () => {
  scenario('let a copy run with no request for each file, and ship it as one change a file', async (world) => {
    const [a] = await twoMounts(world);
    await a.writeFile('/d/first', 'x');
    await a.vfs.drain();
    a.line.sent.length = 0;
    for (let index = 0; index < 50; index++) {
      await a.writeFile(`/d/.tmp${index}`, `text ${index}`);
      await a.setattr(await a.resolve(`/d/.tmp${index}`), { mode: 0o600, mtimeNs: 5n });
      await a.rename(`/d/.tmp${index}`, `/d/${index}`);
    }
    assert.deepEqual(a.line.sent, []);
    await a.vfs.drain();
    const shipped = a.line.sent.filter(({ $case }) => $case === 'ship').flatMap(({ value }) => value.mutations);
    assert.deepEqual(
      shipped.map(({ change }) => change.$case),
      Array(50).fill('put'),
    );
    const fresh = await world.mount();
    assert.equal(await fresh.readText('/d/7'), 'text 7');
    assert.equal((await fresh.stat('/d/7')).mtimeNs, 5n);
  });

  scenario('never upload a file that is deleted before it ships', async (world) => {
    const [a] = await twoMounts(world);
    await a.writeFile('/d/scratch', 'x');
    await a.unlink('/d/scratch');
    await a.vfs.drain();
    assert.equal(world.volumes.blobs.size, 0);
  });

  scenario('come back to a directory once the other client has left it alone', async (world) => {
    const [a, b] = await twoMounts(world);
    await b.list('/d');
    await a.writeFile('/d/contended', 'x');
    assert.equal(a.vfs.status().journalRecords, 0);
    await world.until(
      'a journalled write',
      async () => {
        await a.writeFile('/d/calm', 'y');
        return a.vfs.status().journalRecords > 0;
      },
      10_000,
    );
    assert.equal(await b.readText('/d/calm'), 'y');
  });

  scenario('decide absent names locally in a directory that outgrows the cache', async (world) => {
    const [a] = await twoMounts(world, { cachedRecords: 64 });
    for (let index = 0; index < 1000; index++) await a.writeFile(`/d/${index}`, '').then(() => sleep(5));
    assert.deepEqual(
      a.line.sent.filter(({ $case, value }) => $case === 'lookup' && value.parent !== 1),
      [],
    );
    await assert.rejects(a.open('/d/3', O_WRONLY | O_CREAT | O_EXCL), { code: 'EEXIST' });
    assert.equal((await a.list('/d', 100)).length, 1000);
  });

  scenario('hold a restarted filer until their holder has shipped', async (world) => {
    const [a, b] = await twoMounts(world);
    await a.writeFile('/d/f', 'journalled');
    a.line.partitioned = true;
    world.crashFiler();
    await world.startFiler();
    const read = b.readText('/d/f');
    await sleep(5000);
    a.line.partitioned = false;
    assert.equal(await read, 'journalled');
  });

  scenario('are not trusted by a mount that is cut off, which waits and then fails with EIO', async (world) => {
    const [a, b] = await twoMounts(world, { patienceMs: 30_000 });
    await a.writeFile('/d/f', 'old');
    await a.vfs.drain();
    a.line.partitioned = true;
    const waitedMs = await timed(b.writeFile('/d/f', 'new'));
    assert.ok(waitedMs > 12_000 && waitedMs < 17_000, `${waitedMs}`);
    await assert.rejects(a.list('/d'), { code: 'EIO' });
    a.line.partitioned = false;
    assert.equal(await a.readText('/d/f'), 'new');
  });
});

describe("the kernel's caches", () => {
  scenario('delay a change no longer than their timeout when an invalidation is stuck', async (world) => {
    const [a, b] = await twoMounts(world);
    await a.writeFile('/d/f', 'x');
    await b.stat('/d/f');
    b.invalidationMs = () => 60_000;
    const waitedMs = await timed(a.unlink('/d/f'));
    assert.ok(waitedMs > 500 && waitedMs < 1200, `${waitedMs}`);
    await assert.rejects(b.stat('/d/f'), { code: 'ENOENT' });
  });

  scenario('get no timeout in a directory that another client is changing', async (world) => {
    const [a, b] = await twoMounts(world);
    const directory = await b.resolve('/d');
    assert.equal((await b.fs.getattr(directory)).validMs, 1000);
    assert.ok((await timed(a.writeFile('/d/f', 'x'))) < 100);
    assert.equal((await b.fs.lookup(directory, 'f'))?.validMs, 0);
  });

  scenario("keep a file's pages across this mount's writes, and not across another's", async (world) => {
    const [a, b] = await twoMounts(world);
    await a.writeFile('/d/f', 'one');
    const ino = await a.resolve('/d/f');
    assert.equal((await a.fs.open(ino, 0)).keepPages, true);
    await b.writeFile('/d/f', 'two');
    assert.equal((await a.fs.open(ino, 0)).keepPages, false);
  });
});

describe('a change whose answer is lost', () => {
  for (const writeThrough of [false, true]) {
    scenario(`is applied once when ${writeThrough ? 'written through' : 'shipped'}`, async (world) => {
      const [a, b] = await twoMounts(world, { writeThrough });
      await a.writeFile('/d/log', 'first\n');
      await a.vfs.drain();
      let cuts = 0;
      a.line.cutsBefore = (messages) => messages.some(isReply) && cuts++ === 0;
      await a.writeFile('/d/log', 'second\n', O_WRONLY | O_APPEND);
      await a.vfs.drain();
      assert.ok(cuts > 1);
      assert.equal(await b.readText('/d/log'), 'first\nsecond\n');
      assert.deepEqual(await b.list('/d'), ['log']);
    });
  }

  scenario('is applied once when the outage outlasts the call, and the close tries again', async (world) => {
    const [a, b] = await twoMounts(world, { writeThrough: true, patienceMs: 5000 });
    const file = await a.open('/d/log', O_WRONLY | O_CREAT | O_APPEND);
    await file.write(0, Buffer.from('once\n'));
    a.line.cutsBefore = (messages) => (a.line.partitioned ||= messages.some(isWritten));
    await assert.rejects(a.fs.fsync(file.handle), { code: 'EIO' });
    a.line.cutsBefore = () => false;
    a.line.partitioned = false;
    await file.close();
    assert.equal(await b.readText('/d/log'), 'once\n');
  });
});

describe('blobs in flight', () => {
  scenario('outlive the lease of a dead mount, and are freed when it returns without naming them', async (world) => {
    const [a] = await twoMounts(world);
    await (await a.open('/d/f', O_WRONLY | O_CREAT)).write(0, Buffer.alloc(200_000, 1));
    await sleep(100);
    a.crash();
    await sleep(10 * PAST_LEASE_MS);
    assert.ok(world.volumes.blobs.size > 0);
    await a.start();
    await world.until('the blobs to go', () => world.volumes.blobs.size === 0, 10_000);
  });

  scenario('are found again by a reader whose extents went out of date', async (world) => {
    const [a, b] = await twoMounts(world, { patienceMs: 10_000 });
    await a.writeFile('/d/f', 'old');
    const file = await b.open('/d/f');
    world.volumes.beforeRead = async () => {
      world.volumes.beforeRead = undefined;
      await a.writeFile('/d/f', 'new');
      await sleep(6000);
    };
    assert.equal(String(await file.read(0, 10)), 'new');
    world.volumes.blobs.clear();
    await assert.rejects(file.read(0, 10), { code: 'EIO' });
  });
});

describe('a journal replayed after its leases lapsed', () => {
  /** `a` makes `mine` and dies with it unshipped. `b` then makes `theirs`, and `a` returns. */
  async function race(world: World, mine, theirs) {
    const [a, b] = await twoMounts(world);
    await a.writeFile('/d/f', 'base');
    await a.vfs.drain();
    await mine(a);
    a.crash();
    await theirs(b);
    await a.start();
    const found = {};
    for (const directory of await b.list('/')) {
      for (const name of await b.list(`/${directory}`)) {
        found[`${directory}/${name.replace(/-\d+$/, '')}`] = await b.readText(`/${directory}/${name}`);
      }
    }
    audit(world);
    return found;
  }
  const write = (path: string, text: string) => (mount) => mount.writeFile(path, text);

  scenario('applies what nobody else touched', async (world) => {
    const found = await race(world, write('/d/f', 'mine'), write('/d/g', 'theirs'));
    assert.deepEqual(found, { 'd/f': 'mine', 'd/g': 'theirs' });
    assert.deepEqual(
      world.logged.filter(({ msg }) => /conflict|skipped/.test(msg)),
      [],
    );
  });

  scenario('keeps both versions of a file', async (world) => {
    const found = await race(world, write('/d/f', 'mine'), write('/d/f', 'theirs'));
    assert.deepEqual(found, { 'd/f': 'theirs', 'd/f.conflict': 'mine' });
  });

  scenario('keeps both files that took one name', async (world) => {
    const found = await race(world, write('/d/g', 'mine'), write('/d/g', 'theirs'));
    assert.deepEqual(found, { 'd/f': 'base', 'd/g': 'theirs', 'd/g.conflict': 'mine' });
  });

  scenario("does not rename over another's work", async (world) => {
    const replace = (mount) => mount.writeFile('/d/new', 'mine').then(() => mount.rename('/d/new', '/d/f'));
    assert.deepEqual(await race(world, replace, write('/d/f', 'theirs')), { 'd/f': 'theirs', 'd/f.conflict': 'mine' });
  });

  scenario("skips and logs the removal of another's work", async (world) => {
    assert.deepEqual(await race(world, (mount) => mount.unlink('/d/f'), write('/d/f', 'theirs')), { 'd/f': 'theirs' });
    assert.ok(world.logged.some(({ msg, file }) => /skipped a removal/.test(msg) && file === 'f'));
  });

  scenario('puts data whose directory is gone in lost+found', async (world) => {
    const mine = (mount) => mount.writeFile('/d/f', 'one').then(() => mount.writeFile('/d/g', 'two'));
    const theirs = (mount) =>
      mount
        .unlink('/d/f')
        .then(() => mount.rmdir('/d'))
        .then(() => sleep(10_000));
    assert.deepEqual(await race(world, mine, theirs), {
      'lost+found/f.conflict': 'one',
      'lost+found/g.conflict': 'two',
    });
  });
});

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

describe('space', () => {
  scenario('that runs short reaches the caller as ENOSPC, and a delete makes room', async (world) => {
    world.volumes.capacityBytes = 100_000;
    await sleep(1000);
    const [a] = await twoMounts(world);
    await a.writeFile('/d/first', Buffer.alloc(90_000, 1));
    await assert.rejects(a.writeFile('/d/second', Buffer.alloc(20_000, 2)), { code: 'ENOSPC' });
    assert.equal((await a.stat('/d/second')).size, 0);
    assert.equal(a.vfs.status().dirtyBytes, 0);
    await a.unlink('/d/first');
    await sleep(10_000);
    await a.writeFile('/d/second', Buffer.alloc(20_000, 2));
  });

  scenario('in the journal is bounded, and an outage shows in fsync and fails an overdue recall', async (world) => {
    const [a, b] = await twoMounts(world, { journalBytes: 100_000 });
    await a.writeFile('/d/first', 'x');
    world.volumes.down = true;
    let closed = 0;
    const copy = (async () => {
      for (; ; closed++) await a.writeFile(`/d/${closed}`, Buffer.alloc(10_000, 1));
    })();
    await Promise.all([assert.rejects(copy, { code: 'EIO' }), assert.rejects(b.list('/d'), { code: 'EIO' })]);
    assert.ok(closed >= 8 && a.vfs.status().journalBytes <= 101_000);
    await assert.rejects(a.vfs.drain(), { code: 'EIO' });
    assert.match(a.vfs.status().error!, /do not answer/);
    world.volumes.down = false;
    await a.vfs.drain();
    for (let index = 0; index < closed; index++) assert.equal((await b.readFile(`/d/${index}`)).length, 10_000);
  });
});

describe('moves between directories', () => {
  scenario('that would make a cycle together: one fails, and neither waits for the other', async (world) => {
    const [a, b] = await twoMounts(world);
    await Promise.all([a.mkdir('/d/x'), b.mkdir('/d/y')]);
    await Promise.all([a.writeFile('/d/x/f', 'x'), b.writeFile('/d/y/f', 'y')]);
    const [d, x, y] = await Promise.all(['/d', '/d/x', '/d/y'].map((path) => a.resolve(path)));
    const moves = await Promise.allSettled([
      a.fs.rename(d, 'x', y, 'x', 'replace'),
      b.fs.rename(d, 'y', x, 'y', 'replace'),
    ]);
    assert.deepEqual(moves.map((move) => (move.status === 'rejected' ? move.reason.code : 'ok')).sort(), [
      'EINVAL',
      'ok',
    ]);
    audit(world);
  });

  scenario('give EXDEV across a realm, within which nothing is journalled', async (world) => {
    const [a] = await twoMounts(world);
    await a.writeFile('/f', 'x');
    const ino = await a.resolve('/d');
    await a.unmount();
    world.crashFiler();
    const key = INODES.prefix + numberKey(ino);
    world.disk.rows.set(key, Inode.encode({ ...Inode.decode(world.disk.rows.get(key)!), realm: ino }).finish());
    await world.startFiler();
    await a.start();
    await a.mkdir('/d/sub');
    await a.mkdir('/d/sub/deeper');
    assert.equal(a.vfs.status().journalRecords, 0);
    await assert.rejects(a.rename('/f', '/d/sub/f'), { code: 'EXDEV' });
    await assert.rejects(a.link('/f', '/d/f'), { code: 'EXDEV' });
  });
});

describe('opening', () => {
  scenario('for append bypasses the page cache, and buffered appends land after those of others', async (world) => {
    const [a, b] = await twoMounts(world);
    const file = await a.open('/d/log', O_RDWR | O_CREAT | O_APPEND);
    assert.equal((await a.fs.open(file.ino, O_WRONLY | O_APPEND)).directIo, true);
    await file.write(0, Buffer.from('a\n'));
    await b.writeFile('/d/log', 'b\n', O_WRONLY | O_APPEND);
    assert.equal(String(await file.read(0, 10)), 'b\na\n');
  });

  scenario("for append leaves no reader the kernel's page with the old end", async (world) => {
    const a = await world.mount();
    const dropped: number[] = [];
    const ignore = async () => {};
    const dropPages = async (_: number, from = 0) => void dropped.push(from);
    a.fs.attachKernel({ dropEntry: ignore, dropAttributes: ignore, dropPages });
    await a.writeFile('/log', 'one');
    const ino = await a.resolve('/log');
    async function append(access: number, offset: number) {
      const { handle } = await a.fs.open(ino, access | O_APPEND);
      await a.fs.write(handle, offset, Buffer.from('+'), { append: true, dropPrivileges: false });
      await a.fs.wroteDirectly(handle, offset);
      await a.fs.release(handle);
    }
    await append(O_WRONLY, 3);
    const reader = await a.fs.open(ino, O_RDONLY);
    assert.equal(reader.keepPages, false);
    await append(O_WRONLY, 4);
    await a.fs.release(reader.handle);
    await append(O_RDWR, 5);
    assert.deepEqual(dropped, [4, 5]);
  });

  scenario('a name that another client has just made sends the kernel back to check permissions', async (world) => {
    const [a, b] = await twoMounts(world);
    await b.writeFile('/d/f', 'theirs');
    const node = { mode: S_IFREG | 0o644, umask: 0, uid: 1, gid: 1 };
    await assert.rejects(a.fs.create(await a.resolve('/d'), 'f', node, O_WRONLY | O_CREAT), { code: 'ESTALE' });
  });
});
