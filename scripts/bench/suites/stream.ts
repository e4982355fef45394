/** One large file: written and read in sequence, then in random blocks. */
import { open } from 'node:fs/promises';
import { z } from 'zod';
import { GiB, KiB, MiB } from '../../../core/units.js';
import { ensureProgram } from '../install.js';
import { run } from '../processes.js';
import { MOUNTED_SYSTEMS } from '../systems/index.js';
import type { Trial } from '../trial.js';
import type { Measurement, Suite } from './suite.js';

const FILE = 'large';
const FILE_BYTES = GiB;
const BLOCK_BYTES = 4 * KiB;
const FIO_SECONDS = 3;
const CHECKSUMMED = ['--verify=crc32c', '--verify_state_save=0'];

const fioSide = z.object({ total_ios: z.number(), runtime: z.number() });
const fioReport = z.object({ jobs: z.tuple([z.object({ read: fioSide, write: fioSide })]) });

/** One blocking call at a time, on blocks that never repeat, in an order that is the same in every run. */
function fio(path: string, side: 'read' | 'write', flags: string[]): Promise<string> {
  const file = [`--filename=${path.replaceAll(':', '\\:')}`, `--size=${FILE_BYTES}`, '--allow_file_create=0'];
  const job = ['--name=bench', '--ioengine=psync', `--rw=rand${side}`, `--bs=${BLOCK_BYTES}`];
  return run(['fio', '--output-format=json', ...job, ...file, ...flags]);
}

/** Runs until the time is up or the whole file is covered. fio's own clock includes a final fsync. */
async function timedFio(
  path: string,
  side: 'read' | 'write',
  flags: string[] = [],
): Promise<{ ios: number; seconds: number }> {
  const output = await fio(path, side, ['--direct=1', `--runtime=${FIO_SECONDS}`, ...flags]);
  const { total_ios, runtime } = fioReport.parse(JSON.parse(output.slice(output.indexOf('{')))).jobs[0][side];
  return { ios: total_ios, seconds: runtime / 1000 };
}

async function countChangedBlocks(path: string, originalPath: string): Promise<number> {
  const [file, original] = await Promise.all([open(path), open(originalPath)]);
  const [actual, expected] = [Buffer.alloc(MiB), Buffer.alloc(MiB)];
  let changed = 0;
  try {
    for (let offset = 0; offset < FILE_BYTES; offset += MiB) {
      const [{ bytesRead }] = await Promise.all([file.read(actual), original.read(expected)]);
      if (bytesRead !== MiB) throw new Error(`${path} ends at byte ${offset + bytesRead}`);
      for (let start = 0, end = BLOCK_BYTES; start < MiB; start = end, end += BLOCK_BYTES) {
        if (actual.compare(expected, start, end, start, end) !== 0) changed++;
      }
    }
    return changed;
  } finally {
    await Promise.all([file.close(), original.close()]);
  }
}

/** fio checks the blocks that it wrote, and the count shows that no other block changed. */
async function verifyOverwrites(path: string, originalPath: string, written: number): Promise<void> {
  const changed = await countChangedBlocks(path, originalPath);
  if (changed !== written) throw new Error(`${changed} blocks of ${path} changed, but ${written} were written`);
  await fio(path, 'write', [...CHECKSUMMED, '--verify_only', '--invalidate=0', `--io_size=${written * BLOCK_BYTES}`]);
}

export async function sequentialWrite(trial: Trial, row = 'seq-write'): Promise<Measurement> {
  const source = await trial.fixtures.randomFile(FILE_BYTES);
  const cost = await trial.timeWrite(() =>
    run(['dd', `if=${source}`, `of=${trial.path(FILE)}`, 'bs=1M', 'conv=fsync']),
  );
  trial.expect({ row, verify: () => run(['cmp', source, trial.path(FILE)]) });
  return { ...cost, value: FILE_BYTES / MiB / cost.seconds };
}

async function sequentialRead(trial: Trial): Promise<Measurement> {
  const cost = await trial.timeColdRead(() => run(['dd', `if=${trial.path(FILE)}`, 'of=/dev/null', 'bs=1M']));
  // Now, while the file is in the page cache.
  await trial.verify();
  return { ...cost, value: FILE_BYTES / MiB / cost.seconds };
}

async function randomRead(trial: Trial): Promise<Measurement> {
  await ensureProgram('fio');
  let done = { ios: 0, seconds: 0 };
  const cost = await trial.timeColdRead(async () => (done = await timedFio(trial.path(FILE), 'read')));
  return { ...cost, value: done.ios / cost.seconds };
}

async function randomWrite(trial: Trial): Promise<Measurement> {
  await ensureProgram('fio');
  await trial.verify();
  // Whichever rows ran before, nothing that they cached helps or hinders this one.
  await trial.remount();
  let done = { ios: 0, seconds: 0 };
  const flags = [...CHECKSUMMED, '--do_verify=0', '--end_fsync=1'];
  const cost = await trial.timeWrite(async () => (done = await timedFio(trial.path(FILE), 'write', flags)));
  const source = await trial.fixtures.randomFile(FILE_BYTES);
  trial.expect({ row: 'rand-write', verify: () => verifyOverwrites(trial.path(FILE), source, done.ios) });
  return { ...cost, value: done.ios / cost.seconds };
}

const baseline = { system: 'local', row: 'seq-write', title: "the local disk's fsynced write" };
const streaming = { unit: 'MiB/s', target: 1, baseline } as const;
const random = { unit: 'IOPS', target: 1, needs: 'seq-write' } as const;

export const stream: Suite = {
  id: 'stream',
  systems: MOUNTED_SYSTEMS,
  rows: [
    { id: 'seq-write', title: '1 GiB write with fsync', ...streaming, measure: sequentialWrite },
    { id: 'seq-read', title: '1 GiB cold read', ...streaming, needs: 'seq-write', measure: sequentialRead },
    { id: 'rand-read', title: '4 KiB random read', ...random, measure: randomRead },
    { id: 'rand-write', title: '4 KiB random write', ...random, measure: randomWrite },
  ],
};
