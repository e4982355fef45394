/** Turns the flags' choices into the order of work. */
import { OperatorError } from '../../core/errors.js';
import type { Row, Suite } from './suites/suite.js';
import type { System } from './systems/system.js';

export interface Choices {
  suites?: string[];
  systems?: string[];
  rows?: string[];
  rounds: number;
}

/** One system running one suite on a new cluster. Only one runs at a time: nobody's background work hurts another. */
export interface Turn {
  round: number;
  system: System;
  /** What runs: the chosen rows, and those that they need. */
  rows: Row[];
  chosen: Row[];
}

function pick<T extends { id: string }>(noun: string, all: T[], ids: string[] | undefined): T[] {
  const known = new Set(all.map(({ id }) => id));
  const unknown = ids?.find((id) => !known.has(id));
  if (unknown !== undefined)
    throw new OperatorError(`no ${noun} "${unknown}" here; choose from ${[...known].join(', ')}`);
  return all.filter(({ id }) => ids?.includes(id) ?? true);
}

/** Each round starts one system later, so that none always follows the same neighbour's load on the disk. */
function rotate<T>(items: T[], by: number): T[] {
  return [...items.slice(by % items.length), ...items.slice(0, by % items.length)];
}

export function planTurns(all: Suite[], defaults: Suite[], choices: Choices): Turn[] {
  const suites = pick('suite', choices.suites || choices.rows ? all : defaults, choices.suites);
  const rows = pick(
    'row',
    suites.flatMap((suite) => suite.rows),
    choices.rows,
  );
  const active = suites.filter((suite) => suite.rows.some((row) => rows.includes(row)));
  const systems = pick(
    'system',
    active.flatMap((suite) => suite.systems),
    choices.systems,
  );
  const turnsOf = (suite: Suite, round: number): Turn[] => {
    const chosen = suite.rows.filter((row) => rows.includes(row));
    const toRun = suite.rows.filter((row) => chosen.some((other) => other === row || other.needs === row.id));
    const runners = suite.systems.filter((system) => systems.includes(system));
    return rotate(runners, round - 1).map((system) => ({ round, system, rows: toRun, chosen }));
  };
  return Array.from({ length: choices.rounds }, (_, index) =>
    active.flatMap((suite) => turnsOf(suite, index + 1)),
  ).flat();
}
