import type { LogBounds, LogQuery } from '../../../proto/generated/trees.js';
import { CHANGES, END, numberKey } from '../storage/tables.js';
import type { Transaction } from '../storage/transaction.js';

/** Finds the time by bisection, so a clock that was set back blurs the answer by as much. */
export async function logBounds(transaction: Transaction, { sinceMs }: LogQuery): Promise<LogBounds> {
  const { trimmedPosition, lastPosition } = await transaction.superblock();
  let low = trimmedPosition;
  for (let high = sinceMs === 0 ? low : lastPosition; low < high;) {
    const middle = Math.ceil((low + high) / 2);
    const [row] = await transaction.scan(CHANGES, numberKey(middle), END, 1);
    if (row && row[1].timeMs < sinceMs) low = middle;
    else high = middle - 1;
  }
  return { trimmedPosition, lastPosition, sincePosition: low };
}
