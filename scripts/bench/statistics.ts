/** Medians and ratios. A ratio is always of speeds, whatever the row's unit: above 1 is faster. */
import type { Results, RowInfo, Sample, SystemInfo } from './results.js';

export function median(values: number[]): number | undefined {
  const sorted = values.toSorted((a, b) => a - b);
  const [low, high] = [sorted[Math.floor((sorted.length - 1) / 2)], sorted[Math.floor(sorted.length / 2)]];
  return low === undefined || high === undefined ? undefined : (low + high) / 2;
}

export function isDuration(unit: RowInfo['unit']): boolean {
  return unit === 's' || unit === 'µs/file';
}

export function speedRatio(unit: RowInfo['unit'], value: number, other: number): number {
  return isDuration(unit) ? other / value : value / other;
}

export function samplesOf(results: Results, system: string, row: string): Sample[] {
  return results.samples.filter((sample) => sample.system === system && sample.row === row);
}

export function medianOf(results: Results, system: string, row: string): number | undefined {
  return median(samplesOf(results, system, row).map(({ value }) => value));
}

export function fastestPeer(results: Results, row: RowInfo): { system: SystemInfo; value: number } | undefined {
  const peers = results.systems.flatMap((system) => {
    const value = medianOf(results, system.id, row.id);
    return system.kind === 'peer' && value !== undefined ? [{ system, value }] : [];
  });
  return peers.sort((a, b) => speedRatio(row.unit, b.value, a.value) - 1)[0];
}

export function ratioToFastestPeer(results: Results, system: string, row: RowInfo): number | undefined {
  const [value, peer] = [medianOf(results, system, row.id), fastestPeer(results, row)];
  return value === undefined || !peer ? undefined : speedRatio(row.unit, value, peer.value);
}

/** Three significant digits, or the whole number where that has more. */
export function formatFigure(value: number): string {
  return value >= 99.95 ? Math.round(value).toLocaleString('en-US') : value.toPrecision(3);
}

/** Rounded down, so that a miss never reads as its target. */
export function formatRatio(ratio: number): string {
  return `${(Math.floor(ratio * 100 + 1e-9) / 100).toFixed(2)}×`;
}
