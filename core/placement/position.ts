/** Where a copy stands in its volume's history. */
import type { Stamp, VolumeReport } from '../../proto/generated/volume.js';

export const NO_STAMP: Stamp = { epoch: 0, sequence: 0 };

export function compareStamps(a: Stamp = NO_STAMP, b: Stamp = NO_STAMP): number {
  return a.epoch - b.epoch || a.sequence - b.sequence;
}

export type Position = Pick<VolumeReport, 'lastStamp' | 'blobCount' | 'digest'>;

/** Of two copies with one stamp, that with fewer blobs has lost some. */
export function comparePositions(a: Position, b: Position): number {
  return compareStamps(a.lastStamp, b.lastStamp) || a.blobCount - b.blobCount;
}

export function isLevel(a: Position, b: Position): boolean {
  return comparePositions(a, b) === 0 && a.digest === b.digest;
}
