/** What a run measured, as plain data: `--json` writes it, and every table and chart is drawn from it alone. */
import { z } from 'zod';

export const RESULTS_VERSION = 1;

const cost = z.object({
  seconds: z.number(),
  /** Of the system's servers and client, not of the workload's own process. */
  cpuSeconds: z.number(),
  peakBytes: z.number(),
  clientPeakBytes: z.number(),
});

const rowInfo = z.object({
  /** Its name in `--rows`, unique across suites. */
  id: z.string(),
  title: z.string(),
  unit: z.enum(['s', 'µs/file', 'MiB/s', 'IOPS', 'requests/s']),
  /** How many times the fastest peer's speed sfs should reach. */
  target: z.number().optional(),
  /** Another figure to set this row's beside: that of a row of the named system, or else of the same system. */
  baseline: z.object({ row: z.string(), system: z.string().optional(), title: z.string() }).optional(),
});

const systemInfo = z.object({ id: z.string(), title: z.string(), kind: z.enum(['sfs', 'peer', 'reference']) });
const sample = cost.extend({ system: z.string(), row: z.string(), value: z.number() });

export const resultsSchema = z.object({
  version: z.literal(RESULTS_VERSION),
  machine: z.string(),
  systems: z.array(systemInfo),
  rows: z.array(rowInfo),
  samples: z.array(sample),
  failures: z.array(z.object({ system: z.string(), row: z.string().optional(), message: z.string() })),
});

export type Cost = z.infer<typeof cost>;
export type RowInfo = z.infer<typeof rowInfo>;
export type SystemInfo = z.infer<typeof systemInfo>;
export type Sample = z.infer<typeof sample>;
export type Results = z.infer<typeof resultsSchema>;
