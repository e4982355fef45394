/** A suite is one file in this folder, listed in `index.ts`: its rows, and the systems that it sets side by side. */
import type { Cost, RowInfo } from '../results.js';
import type { System } from '../systems/system.js';
import type { Trial } from '../trial.js';

export interface Measurement extends Cost {
  /** In the row's unit. */
  value: number;
}

export interface Row extends RowInfo {
  /** An earlier row whose files this one uses. It runs too, unreported, when only this one is chosen. */
  needs?: string;
  measure(trial: Trial): Promise<Measurement>;
}

export interface Suite {
  id: string;
  systems: System[];
  /** They run in this order, on one cluster. */
  rows: Row[];
}
