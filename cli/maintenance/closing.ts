import type { Closing, Outcome } from './run-plans.js';

export interface Stuck {
  readonly volume: number;
  readonly reason: string;
}

/** The end of a command's report. A volume that nothing can be done for makes the command fail. */
export function closingWith(stuck: readonly Stuck[], outcomes: readonly Outcome[]): Closing {
  if (stuck.length > 0) process.exitCode = 1;
  const lines = stuck.map(({ volume, reason }) => `STUCK volume ${volume}: ${reason}`);
  return { lines: lines.length + outcomes.length === 0 ? ['nothing to do'] : lines, json: { stuck } };
}
