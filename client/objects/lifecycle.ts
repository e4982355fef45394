// Drives the filer through a pass of the buckets' lifecycle rules. The cursor is the filer's, so a pass that is cut off
// is finished by the next call, from wherever that comes.

import { Expired } from '../../proto/generated/objects.js';
import type { FilerSession } from '../metadata/filer-session.js';
import { callObjects } from './object-calls.js';

export interface LifecycleOptions {
  /** What the rules take for the time. Absent, the filer's own clock. */
  readonly nowMs?: () => number;
  /** Called before each step, with the count of those taken. Rejects to stop the pass. */
  readonly beforeStep?: (taken: number) => Promise<void> | void;
}

export async function applyLifecycle(
  session: FilerSession,
  { nowMs, beforeStep }: LifecycleOptions = {},
): Promise<Expired> {
  const total = Expired.create();
  for (let taken = 0; !total.done; taken++) {
    await beforeStep?.(taken);
    const step = await callObjects(session, 'lifecycleStep', { nowMs: nowMs?.() });
    for (const kind of ['objects', 'versions', 'markers', 'uploads'] as const) total[kind] += step[kind];
    total.done = step.done;
  }
  return total;
}

export function describeExpired({ objects, versions, markers, uploads }: Expired): string {
  return `expired objects: ${objects}, noncurrent versions: ${versions}, delete markers: ${markers}, uploads: ${uploads}`;
}
