/** Whether the time for each file, and memory, stay level as the number of files grows. */
import { fileURLToPath } from 'node:url';
import { run } from '../processes.js';
import type { Cost } from '../results.js';
import { sfs } from '../systems/sfs.js';
import type { Measurement, Row, Suite } from './suite.js';

const WORKLOAD = fileURLToPath(new URL('../many-files.ts', import.meta.url));

interface Size {
  id: string;
  title: string;
  files: number;
  filesPerDir: number;
}

const SMALLEST: Size = { id: '10k', title: '10,000 files', files: 10_000, filesPerDir: 100 };
const SIZES: Size[] = [
  SMALLEST,
  { id: '100k', title: '100,000 files', files: 100_000, filesPerDir: 100 },
  { id: '1m', title: '1,000,000 files in one directory', files: 1_000_000, filesPerDir: 1_000_000 },
];

function rowsFor(size: Size): Row[] {
  const workload = async (action: string, dir: string): Promise<{ seconds: number }> => {
    const args = [WORKLOAD, action, dir, String(size.files), String(size.filesPerDir)];
    return { seconds: Number(await run([process.execPath, '--import', import.meta.resolve('tsx'), ...args])) };
  };
  const perFile = (cost: Cost): Measurement => ({ ...cost, value: (cost.seconds * 1e6) / size.files });
  const describe = (action: string, verb: string): Omit<Row, 'measure'> => ({
    id: `${action}-${size.id}`,
    title: `${verb} ${size.title}`,
    unit: 'µs/file',
    baseline: size === SMALLEST ? undefined : { row: `${action}-${SMALLEST.id}`, title: SMALLEST.title },
  });
  const create: Row = {
    ...describe('create', 'Create'),
    async measure(trial) {
      // Every size starts on a new mount, so that none gains from code that an earlier one made hot.
      await trial.remount();
      const cost = await trial.timeWrite(() => workload('create', trial.path(size.id)));
      trial.expect({ row: create.id, verify: () => workload('sample', trial.path(size.id)) });
      return perFile(cost);
    },
  };
  const read: Row = {
    ...describe('read', 'Cold read of'),
    needs: create.id,
    measure: async (trial) => perFile(await trial.timeColdRead(() => workload('read', trial.path(size.id)))),
  };
  return [create, read];
}

export const scale: Suite = { id: 'scale', systems: [sfs], rows: SIZES.flatMap(rowsFor) };
