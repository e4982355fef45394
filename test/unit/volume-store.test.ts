import assert from 'node:assert/strict';
import fs from 'node:fs';
import fsPromises from 'node:fs/promises';
import { syncBuiltinESMExports } from 'node:module';
import { mock } from 'node:test';
import fc from 'fast-check';
import { Status } from '../../client/blobs/bulk-protocol.js';
import { checksum } from '../../core/blob-blocks.js';
import { GiB } from '../../core/units.js';
import { VolumeClass } from '../../proto/generated/volume.js';
import { Disk } from '../../server/volume/disk.js';
import type { PlainVolume } from '../../server/volume/store/plain-volume.js';
import { roomForRead } from '../../server/volume/store/read-blob.js';
import type { Volume } from '../../server/volume/store/volume.js';
import { onFileSteps } from '../support/file-steps.js';
import { waitFor } from '../support/process.js';
import { bytesFor, flipByte, Storage, times } from '../support/storage.js';

const NEVER = new AbortController().signal;

describe('a volume', () => {
  let storage: Storage;
  let disk: Disk;
  let volume: Volume;
  let FileHandle: fsPromises.FileHandle;
  let generation: number;
  const file = (name: string) => `${disk.path}/${name}`;
  const sizeOf = (name: string) => fs.statSync(file(name)).size;
  const write = (key: number, data: Buffer) => disk.write(volume, { key, cookie: 9 }, checksum(data));
  const remove = (key: number) => volume.delete({ key, cookie: 9 });
  const keys = async () => (await volume.list(0, Infinity, Infinity)).map(({ key }) => key);

  async function open(dir: string) {
    disk = await Disk.open(dir, { log: storage.log, onVacuumed() {} });
    volume = disk.volumes.get(1)!;
  }

  async function create(id: number) {
    await disk.createVolume({ id, diskId: '', volumeClass: VolumeClass.create(), sizeLimitBytes: GiB });
    volume = disk.volumes.get(1)!;
  }

  async function read(key: number, length: number) {
    const range = { key, cookie: 9, offset: 0, length };
    return (await volume.read(range, Buffer.alloc(roomForRead(range)))).data;
  }

  async function reopen(change = () => {}) {
    await disk.close();
    change();
    await open(disk.path);
  }

  /** What kill -9 would leave, were it to strike now. */
  function snapshot() {
    const copy = storage.path(`disk-${++generation}`);
    fs.cpSync(disk.path, copy, { recursive: true });
    return copy;
  }

  async function assertHolds(model: Map<number, Buffer>) {
    assert.deepEqual(
      await keys(),
      [...model.keys()].sort((a, b) => a - b),
    );
    for (const [key, data] of model) assert.ok((await read(key, data.length)).equals(data), `blob ${key}`);
  }

  /** Writes blobs one by one, and notes where each record starts. */
  async function fill(count: number, size = 5000) {
    const [model, starts] = [new Map<number, Buffer>(), [] as number[]];
    for (let key = 0; key < count; key++) {
      starts.push(sizeOf('1.vol'));
      model.set(key, bytesFor(key, size));
      await write(key, model.get(key)!);
    }
    return { model, starts };
  }

  beforeEach(async () => {
    [storage, generation] = [new Storage(), 0];
    await open(storage.path('disk'));
    await create(1);
    const handle = await fsPromises.open(file('1.vol'));
    FileHandle = Object.getPrototypeOf(handle);
    await handle.close();
  });

  afterEach(async () => {
    mock.restoreAll();
    syncBuiltinESMExports();
    await disk.close();
    await storage.dispose();
  });

  it('matches a model through writes, deletes, vacuums, restarts and lost indexes', async () => {
    const model = new Map<number, Buffer>();
    const change = fc.tuple(fc.nat(30), fc.option(fc.nat(9000), { freq: 3 }));
    const event = fc.constantFrom('none', 'vacuum', 'vacuum', 'restart', 'lose index', 'tear index');
    const rounds = fc.tuple(fc.uniqueArray(change, { selector: ([key]) => key }), event);
    let sequence = 0;
    for (const [changes, then] of fc.sample(rounds, { seed: 1, numRuns: 60 })) {
      const vacuum = then === 'vacuum' && volume.vacuum(NEVER);
      for (const [key, size] of changes) {
        if (size !== null || model.has(key)) sequence++;
        if (size === null) model.delete(key);
        else model.set(key, bytesFor(sequence, size));
        await (size === null ? remove(key) : write(key, model.get(key)!));
      }
      await vacuum;
      if (then === 'restart') await reopen();
      if (then === 'lose index') await reopen(() => fs.rmSync(file('1.idx')));
      if (then === 'tear index') await reopen(() => fs.truncateSync(file('1.idx'), sizeOf('1.idx') - 5));
      await assertHolds(model);
      assert.deepEqual(volume.report().lastStamp, { epoch: 1, sequence });
    }
  });

  it('cuts off a tail torn at any point, and goes on from there', async () => {
    const { model, starts } = await fill(3);
    const [whole, index] = [fs.readFileSync(file('1.vol')), fs.readFileSync(file('1.idx'))];
    model.delete(2);
    for (const kept of [1, 47, 48, 60, 5000]) {
      await reopen(() => {
        fs.writeFileSync(file('1.vol'), whole.subarray(0, starts[2]! + kept));
        fs.writeFileSync(file('1.idx'), index);
      });
      assert.equal(sizeOf('1.vol'), starts[2]);
      await assertHolds(model);
    }
    await write(7, bytesFor(7, 10));
    await reopen(() => fs.appendFileSync(file('1.vol'), Buffer.alloc(10_000)));
    await assertHolds(model.set(7, bytesFor(7, 10)));
  });

  it('keeps every blob after a damaged header in the middle, with the index lost', async () => {
    const { model, starts } = await fill(4);
    const whole = fs.readFileSync(file('1.vol'));
    model.delete(1);
    for (const byte of [0, 5, 9, 21, 23, 47]) {
      await reopen(() => {
        fs.writeFileSync(file('1.vol'), whole);
        flipByte(file('1.vol'), starts[1]! + byte);
        fs.rmSync(file('1.idx'));
      });
      await assertHolds(model);
    }
    assert.match(storage.logged, /skipped damaged bytes/);
  });

  it('does not take a volume file inside a damaged blob for records', async () => {
    await fill(2);
    const copy = fs.readFileSync(file('1.vol'));
    await remove(0);
    const start = sizeOf('1.vol');
    await write(5, copy);
    await write(6, copy);
    await reopen(() => (flipByte(file('1.vol'), start + 9), fs.rmSync(file('1.idx'))));
    assert.deepEqual(await keys(), [1, 6]);
  });

  it('prefers a good copy of a blob to a torn later one', async () => {
    const { model } = await fill(1);
    await write(0, model.get(0)!);
    await reopen(() => (flipByte(file('1.vol'), sizeOf('1.vol') - 1), fs.rmSync(file('1.idx'))));
    await assertHolds(model);
  });

  it('never gives wrong bytes for a flip anywhere, and a vacuum hides no damage', async () => {
    const { starts } = await fill(3);
    flipByte(file('1.vol'), starts[0]! + 20);
    flipByte(file('1.vol'), starts[1]! + 49);
    flipByte(file('1.vol'), starts[2]! + 4000);
    for (const step of [() => {}, () => volume.vacuum(NEVER), reopen]) {
      await step();
      for (const key of [0, 1, 2]) await assert.rejects(read(key, 5000), { status: Status.Damaged });
    }
    await times(3, remove);
    assert.deepEqual(await keys(), []);
  });

  it('survives a flipped header, names an unknown version, and loads the other volumes', async () => {
    const { model } = await fill(1);
    await times(2, (index) => create(index + 2));
    await reopen(() => {
      flipByte(file('1.vol'), 30);
      for (const position of [8, 2048 + 8]) flipByte(file('2.vol'), position);
      fs.truncateSync(file('3.vol'), 100);
    });
    await assertHolds(model);
    assert.match(disk.volumes.get(2)!.report().problem, /volume format version 17/);
    await assert.rejects(disk.volumes.get(3)!.list(0, 9, 9), { status: Status.Damaged });
  });

  it('shares syncs between writes, and shows no blob before its sync', async () => {
    let finish!: () => void;
    const began = new Promise<void>((begin) => {
      const held = () => (begin(), new Promise<void>((resolve) => (finish = resolve)));
      mock.method(FileHandle, 'datasync', held, { times: 1 });
    });
    let acknowledged = 0;
    const writes = times(500, (key) => write(key, bytesFor(key, 100)).then(() => acknowledged++));
    await began;
    assert.deepEqual([await keys(), acknowledged], [[], 0]);
    const later = mock.method(FileHandle, 'datasync');
    finish();
    await writes;
    assert.equal(later.mock.callCount(), 0);
  });

  it('takes no more writes after a failed sync, and still reads', async () => {
    const { model } = await fill(2);
    mock.method(FileHandle, 'datasync', () => Promise.reject(new Error('bad sector')), { times: 1 });
    await assert.rejects(write(5, bytesFor(5, 10)), /bad sector/);
    await assert.rejects(write(6, bytesFor(6, 10)), /bad sector/);
    assert.match(volume.report().problem, /bad sector/);
    await assertHolds(model);
  });

  it('undoes a write that a full file system cut short, and reports the disk as full', async () => {
    const { model } = await fill(1);
    const [size, { writev }] = [sizeOf('1.vol'), FileHandle];
    const full = mock.method(FileHandle, 'writev', function (this: typeof FileHandle, pieces: Buffer[], at: number) {
      if (pieces.length > 1) return writev.call(this, pieces.slice(0, 1), at);
      throw Object.assign(new Error('no space'), { code: 'ENOSPC' });
    });
    await assert.rejects(write(5, bytesFor(5, 10)), { status: Status.Full });
    full.mock.restore();
    await disk.measure();
    assert.deepEqual([sizeOf('1.vol'), disk.report().freeBytes], [size, 0]);
    await remove(0);
    model.delete(0);
    await reopen(() => fs.rmSync(file('1.idx')));
    await assertHolds(model);
  });

  it('is whole after a crash at any step of a vacuum', async () => {
    const { model } = await fill(6);
    for (const key of [0, 3]) await (model.delete(key), remove(key));
    await reopen();
    const crashes: string[] = [];
    const steps = [
      [FileHandle, 'writev'],
      [FileHandle, 'datasync'],
      [FileHandle, 'sync'],
      [fsPromises, 'rename'],
    ];
    for (const [owner, name] of steps as [Record<string, () => unknown>, string][]) {
      const real = owner[name]!;
      mock.method(owner, name, function (this: unknown, ...args: []) {
        crashes.push(snapshot());
        return real.apply(this, args);
      });
    }
    syncBuiltinESMExports();
    await volume.vacuum(NEVER);
    mock.restoreAll();
    syncBuiltinESMExports();
    assert.ok(crashes.length >= 7);
    for (const crash of crashes) {
      await disk.close();
      await open(crash);
      await assertHolds(model);
      assert.deepEqual(fs.readdirSync(crash).sort(), ['1.idx', '1.vol', 'FORMAT', 'IDENTITY']);
    }
  });

  it('keeps the writes, deletes and reads that race with vacuums', async () => {
    const { model } = await fill(40, 50_000);
    let isOver = false;
    const racers = times(8, async (racer) => {
      for (let key = 100 + racer, old = racer; !isOver; old = key, key += 8) {
        model.set(key, bytesFor(key, 3000));
        await write(key, model.get(key)!);
        assert.ok((await read(old, model.get(old)!.length)).equals(model.get(old)!));
        if (key % 3 > 0) await (model.delete(old), remove(old));
      }
    });
    for (let round = 0; round < 5; round++) await volume.vacuum(NEVER);
    isOver = true;
    await racers;
    await assertHolds(model);
    await reopen();
    await assertHolds(model);
    await reopen(() => fs.rmSync(file('1.idx')));
    await assertHolds(model);
  });

  it('never reports less room to be had while a vacuum ends than before it', async () => {
    await fill(3);
    await remove(0);
    await disk.measure();
    const before = disk.report();
    // A reader keeps the old file open, and so holds the vacuum just past its swap.
    let vacuumed;
    const during = await (volume as PlainVolume).file.reading(async () => {
      vacuumed = disk.vacuum({ garbageThreshold: 0, wantedBytes: 0 });
      await waitFor('the swap', () => volume.report().garbageBytes === 0);
      return disk.report();
    });
    await vacuumed;
    assert.ok(during.freeAfterVacuumBytes > before.freeBytes + 5000);
  });

  it('is reported until its file is gone', async () => {
    const reported = () => disk.report().volumes.map(({ id }) => id);
    const seen: Record<string, number[]> = {};
    const stop = onFileSteps((step: string) => (seen[step] = reported()));
    await disk.remove(1).finally(stop);
    assert.deepEqual([seen['rm N.vol'], reported()], [[1], []]);
  });

  it('is left as it was by a vacuum that fails', async () => {
    const { model } = await fill(3);
    await (model.delete(0), remove(0));
    mock.method(FileHandle, 'sync', () => Promise.reject(new Error('bad sector')), { times: 1 });
    assert.deepEqual(await disk.vacuum({ garbageThreshold: 0, wantedBytes: 0 }), [
      { volume: 1, reclaimedBytes: 0, error: 'bad sector' },
    ]);
    await write(9, bytesFor(9, 10));
    await assertHolds(model.set(9, bytesFor(9, 10)));
    assert.ok(!fs.existsSync(file('1.vol.new')));
  });
});
