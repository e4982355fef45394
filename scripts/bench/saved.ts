/** Reads results that `--json` wrote, so that a report can be drawn again, or from a run that was made in parts. */
import { readFileSync } from 'node:fs';
import { z } from 'zod';
import { messageOf, OperatorError } from '../../core/errors.js';
import { type Results, RESULTS_VERSION, resultsSchema } from './results.js';

export function readResults(path: string): Results {
  try {
    const json: unknown = JSON.parse(readFileSync(path, 'utf8'));
    const { version } = z.object({ version: z.number() }).parse(json);
    if (version !== RESULTS_VERSION) throw new Error(`it has version ${version}, and only ${RESULTS_VERSION} is known`);
    return resultsSchema.parse(json);
  } catch (error) {
    const cause = error instanceof z.ZodError ? 'it is not what --json writes' : messageOf(error);
    throw new OperatorError(`cannot read results from ${path}: ${cause}`);
  }
}

/** `order` lists the ids of systems and rows as the tables should; others follow. */
export function mergeResults(parts: Results[], order: string[]): Results {
  const rank = (id: string): number => (order.includes(id) ? order.indexOf(id) : order.length);
  const distinct = <T extends { id: string }>(items: T[]): T[] =>
    [...new Map(items.map((item) => [item.id, item])).values()].sort((a, b) => rank(a.id) - rank(b.id));
  return {
    version: RESULTS_VERSION,
    machine: [...new Set(parts.map((part) => part.machine))].join('; '),
    systems: distinct(parts.flatMap((part) => part.systems)),
    rows: distinct(parts.flatMap((part) => part.rows)),
    samples: parts.flatMap((part) => part.samples),
    failures: parts.flatMap((part) => part.failures),
  };
}
