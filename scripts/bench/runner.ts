/** Runs the turns. A figure is kept only once what its row wrote is verified, and a failure ends only its own turn. */
import { mkdirSync, mkdtempSync, realpathSync, rmSync } from 'node:fs';
import { cpus, release, totalmem } from 'node:os';
import { join } from 'node:path';
import { messageOf } from '../../core/errors.js';
import { GiB } from '../../core/units.js';
import { cleanUp, onCleanup } from './cleanup.js';
import { Fixtures } from './fixtures.js';
import type { Turn } from './plan.js';
import { type Results, RESULTS_VERSION, resultsSchema, type Sample } from './results.js';
import { formatFigure } from './statistics.js';
import type { SfsOptions } from './systems/system.js';
import { Trial } from './trial.js';

export interface RunOptions {
  /** A directory on the disk under test. */
  dir: string;
  tree: string;
  sfs: SfsOptions;
}

function describeMachine(): string {
  const memory = `${Math.round(totalmem() / GiB)} GiB`;
  return `${cpus().length} × ${cpus()[0]?.model}, ${memory}, Linux ${release()}, Node ${process.versions.node}`;
}

function removeTree(dir: string): void {
  // A process that was killed a moment ago may still be making a file.
  rmSync(dir, { recursive: true, force: true, maxRetries: 5 });
}

async function takeTurn(turn: Turn, trial: Trial, results: Results): Promise<void> {
  const system = turn.system.id;
  const samples: Sample[] = [];
  await trial.remount();
  for (const row of turn.rows) {
    const measurement = await row.measure(trial).catch((error) => {
      throw new Error(`${row.id}: ${messageOf(error)}`);
    });
    console.error(`  ${row.title}: ${formatFigure(measurement.value)} ${row.unit}`);
    if (turn.chosen.includes(row)) samples.push({ system, row: row.id, ...measurement });
  }
  await trial.verify();
  for (const [row, error] of trial.failedChecks) results.failures.push({ system, row, message: messageOf(error) });
  results.samples.push(...samples.filter(({ row }) => !trial.failedChecks.has(row)));
  await trial.unmount();
  await trial.cluster.stop();
}

export async function runTurns(turns: Turn[], options: RunOptions): Promise<Results> {
  // Parsing leaves only the descriptions of the systems and rows.
  const results = resultsSchema.parse({
    version: RESULTS_VERSION,
    machine: describeMachine(),
    systems: [...new Set(turns.map((turn) => turn.system))],
    rows: [...new Set(turns.flatMap((turn) => turn.chosen))],
    samples: [],
    failures: [],
  });
  const workDir = mkdtempSync(join(realpathSync(options.dir), 'sfs-bench-'));
  // Exit handlers run in order, so this one finds the mounts gone.
  process.on('exit', () => removeTree(workDir));
  const fixtures = new Fixtures(workDir, options.tree);
  for (const [index, turn] of turns.entries()) {
    console.error(`[${index + 1}/${turns.length}] round ${turn.round}: ${turn.system.title}`);
    const dir = join(workDir, String(index));
    mkdirSync(dir);
    onCleanup(() => removeTree(dir));
    try {
      await takeTurn(turn, new Trial(await turn.system.start(dir, options.sfs), fixtures, dir), results);
    } catch (error) {
      console.error(`  failed: ${messageOf(error)}`);
      results.failures.push({ system: turn.system.id, message: messageOf(error) });
    } finally {
      cleanUp();
    }
  }
  return results;
}
