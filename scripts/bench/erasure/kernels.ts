/** The addon beside Intel ISA-L, in turns, one call at a time. Both must produce the same bytes. */
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { existsSync } from 'node:fs';
import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { OperatorError } from '../../../core/errors.js';
import { GiB, MiB } from '../../../core/units.js';
import { crc32c, galoisKernels } from '../../../native/index.js';
import { ReedSolomon } from '../../../native/reed-solomon.js';
import { run } from '../processes.js';
import { formatFigure, formatRatio, median } from '../statistics.js';

const ROUNDS = 7;
const ROUND_MS = 200;

async function rateOf(bytes: number, work: () => unknown): Promise<number> {
  const startMs = performance.now();
  let calls = 0;
  for (; performance.now() - startMs < ROUND_MS; calls++) await work();
  return (calls * bytes * 1000) / (performance.now() - startMs);
}

export async function compareKernels(dir: string): Promise<void> {
  if (!existsSync('/usr/include/isa-l.h')) throw new OperatorError('ISA-L is missing; install libisal-dev');
  const [program, input] = [join(dir, 'isal'), join(dir, 'shards')];
  await run(['cc', '-O2', '-o', program, fileURLToPath(new URL('isal.c', import.meta.url)), '-lisal']);
  const shards = Array.from({ length: 14 }, () => randomBytes(MiB));
  await writeFile(input, Buffer.concat(shards.slice(0, 10)));
  const code = new ReedSolomon(10, 4);
  const numbered = [...shards.entries()];
  const [lost, kept] = [new Map(numbered.slice(0, 4)), new Map(numbered.slice(4))];
  const jobs = [
    { name: 'encode', bytes: 10 * MiB, output: shards.slice(10), work: () => code.encode(shards) },
    { name: 'reconstruct', bytes: 10 * MiB, output: shards.slice(0, 4), work: () => code.reconstruct(kept, lost) },
    { name: 'crc32c', bytes: MiB, output: shards.slice(0, 4), work: () => crc32c(shards[0]!) },
  ];
  console.log(`kernel ${galoisKernels()[0]}; medians of ${ROUNDS} rounds, in GiB/s of input`);
  for (const { name, bytes, output, work } of jobs) {
    const rounds: { ours: number; theirs: number }[] = [];
    while (rounds.length < ROUNDS) {
      const ours = await rateOf(bytes, work);
      const [theirs = 0, sum] = (await run([program, name, input, String(ROUND_MS)])).split(' ').map(Number);
      assert.equal(crc32c(Buffer.concat(output)), sum, `${name} gives other bytes than ISA-L`);
      rounds.push({ ours, theirs });
    }
    const figure = (side: 'ours' | 'theirs'): string => formatFigure(median(rounds.map((round) => round[side] / GiB))!);
    const ratios = rounds.map(({ ours, theirs }) => ours / theirs);
    const ratio = `${formatRatio(median(ratios)!)} (worst round ${formatRatio(Math.min(...ratios))})`;
    console.log(`${name}: sfs ${figure('ours')}, ISA-L ${figure('theirs')}, ${ratio}`);
  }
}
