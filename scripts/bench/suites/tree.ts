/** Small files: everyday tools on a source tree. */
import { readTree } from '../fixtures.js';
import { ensureProgram } from '../install.js';
import { run, shell } from '../processes.js';
import type { Cost } from '../results.js';
import { MOUNTED_SYSTEMS } from '../systems/index.js';
import type { Trial } from '../trial.js';
import type { Measurement, Suite } from './suite.js';

function inSeconds(cost: Cost): Measurement {
  return { ...cost, value: cost.seconds };
}

/** Times the making of a copy of the tree, in a directory named after the row. */
async function copyTree(
  trial: Trial,
  row: string,
  copy: (source: string, target: string) => Promise<string>,
): Promise<Measurement> {
  const source = await trial.fixtures.tree();
  const cost = await trial.timeWrite(() => copy(source, trial.path(row)));
  trial.expect({ row, verify: () => run(['diff', '-rq', '--no-dereference', source, trial.path(row)]) });
  return inSeconds(cost);
}

export function cp(trial: Trial, row = 'cp'): Promise<Measurement> {
  return copyTree(trial, row, (source, target) => run(['cp', '-a', `${source}/.`, target]));
}

async function rsync(trial: Trial): Promise<Measurement> {
  await ensureProgram('rsync');
  return copyTree(trial, 'rsync', (source, target) => run(['rsync', '-a', `${source}/`, target]));
}

async function rsyncUnchanged(trial: Trial): Promise<Measurement> {
  const source = await trial.fixtures.tree();
  let changes = '';
  const cost = await trial.timeWrite(
    async () => (changes = await run(['rsync', '-ai', `${source}/`, trial.path('rsync')])),
  );
  const resent = changes.match(/^>f/gm)?.length;
  // The system lost sizes or times. Its users would pay for that too, so the figure stands.
  if (resent) console.error(`  rsync sent ${resent} unchanged files again`);
  return inSeconds(cost);
}

async function untar(trial: Trial): Promise<Measurement> {
  const tarball = await trial.fixtures.tarball();
  return copyTree(trial, 'tar', (_source, target) => shell('mkdir "$2" && tar -xf "$1" -C "$2"', tarball, target));
}

async function coldRead(trial: Trial): Promise<Measurement> {
  return inSeconds(await trial.timeColdRead(() => readTree(trial.path('cp'))));
}

async function remove(trial: Trial): Promise<Measurement> {
  await trial.verify();
  const cost = await trial.timeWrite(() => run(['rm', '-r', trial.path('cp')]));
  trial.expect({ row: 'rm', verify: () => run(['test', '!', '-e', trial.path('cp')]) });
  return inSeconds(cost);
}

export const tree: Suite = {
  id: 'tree',
  systems: MOUNTED_SYSTEMS,
  rows: [
    { id: 'cp', title: 'cp -a', unit: 's', target: 2, measure: cp },
    { id: 'rsync', title: 'rsync -a', unit: 's', target: 2, measure: rsync },
    {
      id: 'rsync-same',
      title: 'rsync -a, nothing changed',
      unit: 's',
      target: 1.5,
      needs: 'rsync',
      measure: rsyncUnchanged,
    },
    { id: 'tar', title: 'tar x', unit: 's', target: 2, measure: untar },
    { id: 'read-tree', title: 'Cold read of the tree', unit: 's', target: 1.5, needs: 'cp', measure: coldRead },
    { id: 'rm', title: 'rm -r', unit: 's', target: 2, needs: 'cp', measure: remove },
  ],
};
