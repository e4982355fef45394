/**
 * However the benchmark ends, its processes, mounts and files go with it. Undo steps are synchronous, so that they
 * can run in an `exit` handler, and they run newest first: a directory is removed only after what is mounted in it.
 */
import { constants } from 'node:os';
import { messageOf } from '../../core/errors.js';

const steps: (() => void)[] = [];

/** Registers an undo step, and returns a function that withdraws it. */
export function onCleanup(step: () => void): () => void {
  steps.push(step);
  return () => {
    const index = steps.indexOf(step);
    if (index >= 0) steps.splice(index, 1);
  };
}

/** Runs every step that is still registered. */
export function cleanUp(): void {
  for (let step = steps.pop(); step; step = steps.pop()) {
    try {
      step();
    } catch (error) {
      console.error(`bench: cleaning up failed: ${messageOf(error)}`);
    }
  }
}

export function cleanUpOnExit(): void {
  process.on('exit', cleanUp);
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP'] as const) {
    process.on(signal, () => process.exit(128 + constants.signals[signal]));
  }
}
