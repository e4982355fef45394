/** The results as Markdown tables, padded so that they read as well on a terminal. */
import { MiB } from '../../core/units.js';
import type { Results, RowInfo, Sample } from './results.js';
import {
  fastestPeer,
  formatFigure,
  formatRatio,
  isDuration,
  median,
  medianOf,
  ratioToFastestPeer,
  samplesOf,
  speedRatio,
} from './statistics.js';

const MISSING = '–';

type Cell = (system: string, row: RowInfo) => string | undefined;

/** The first column is aligned left and the others right. A table with no figure is left out. */
function section(title: string, header: string[], body: (string | undefined)[][]): string[] {
  const filled = body.filter((cells) => cells.slice(1).some((cell) => cell !== undefined));
  if (filled.length === 0) return [];
  const lines = [header, ...filled].map((cells) => cells.map((cell) => cell ?? MISSING));
  const widths = header.map((_, column) => Math.max(3, ...lines.map((cells) => cells[column]!.length)));
  lines.splice(
    1,
    0,
    widths.map((width, column) => (column === 0 ? '-'.repeat(width) : `${'-'.repeat(width - 1)}:`)),
  );
  const pad = (cell: string, column: number): string =>
    column === 0 ? cell.padEnd(widths[0]!) : cell.padStart(widths[column]!);
  return [`### ${title}`, lines.map((cells) => `| ${cells.map(pad).join(' | ')} |`).join('\n')];
}

function bySystem(results: Results, title: string, cell: Cell): string[] {
  const body = results.rows.map((row) => [row.title, ...results.systems.map(({ id }) => cell(id, row))]);
  return section(title, ['Workload', ...results.systems.map((system) => system.title)], body);
}

function summary(
  results: Results,
  title: string,
  summarise: (samples: Sample[], row: RowInfo) => string | undefined,
): string[] {
  return bySystem(results, title, (system, row) => {
    const samples = samplesOf(results, system, row.id);
    return samples.length > 0 ? summarise(samples, row) : undefined;
  });
}

function medianFigure(samples: Sample[], field: 'value' | 'cpuSeconds'): number {
  return median(samples.map((sample) => sample[field]))!;
}

function range(samples: Sample[]): string | undefined {
  const values = samples.map(({ value }) => value);
  return values.length > 1 ? `${formatFigure(Math.min(...values))} to ${formatFigure(Math.max(...values))}` : undefined;
}

/** The local disk has no process of its own, so it has no cost to show. */
function cpuTime(samples: Sample[]): string | undefined {
  return samples.some(({ peakBytes }) => peakBytes > 0) ? medianFigure(samples, 'cpuSeconds').toFixed(1) : undefined;
}

function peakMemory(samples: Sample[]): string | undefined {
  const peakMiB = (field: 'peakBytes' | 'clientPeakBytes'): number =>
    Math.round(Math.max(...samples.map((sample) => sample[field])) / MiB);
  return peakMiB('peakBytes') > 0 ? `${peakMiB('peakBytes')} (${peakMiB('clientPeakBytes')})` : undefined;
}

function againstPeers(results: Results): string[] {
  const subjects = results.systems.filter(({ kind }) => kind === 'sfs');
  const line = (row: RowInfo): (string | undefined)[] => {
    const peer = fastestPeer(results, row);
    if (!peer) return [row.title];
    const verdicts = subjects.map(({ id }) => {
      const ratio = ratioToFastestPeer(results, id, row);
      return ratio === undefined ? undefined : formatRatio(ratio) + (ratio < (row.target ?? 0) ? ' (missed)' : '');
    });
    const target = row.target === undefined ? undefined : `${row.target}×`;
    return [row.title, peer.system.title, `${formatFigure(peer.value)} ${row.unit}`, target, ...verdicts];
  };
  const header = ['Workload', 'Fastest peer', 'Its median', 'Target', ...subjects.map(({ title }) => title)];
  return section('Speed against the fastest peer', header, results.rows.map(line));
}

function againstBaselines(results: Results): string[] {
  const titles = new Set(results.rows.flatMap((row) => row.baseline?.title ?? []));
  return [...titles].flatMap((title) => {
    const rows = results.rows.filter((row) => row.baseline?.title === title);
    const inTime = rows.every((row) => isDuration(row.unit));
    return bySystem(results, `${inTime ? 'Time' : 'Speed'} against ${title}`, (system, row) => {
      if (!row.baseline || !rows.includes(row)) return undefined;
      const value = medianOf(results, system, row.id);
      const base = medianOf(results, row.baseline.system ?? system, row.baseline.row);
      if (value === undefined || base === undefined) return undefined;
      return inTime ? `${(value / base).toFixed(2)}×` : formatRatio(speedRatio(row.unit, value, base));
    });
  });
}

function failures(results: Results): string[] {
  const items = results.failures.map(
    ({ system, row, message }) => `- ${system}${row ? `, ${row}` : ''}: ${message.replaceAll('\n', '\n  ')}`,
  );
  return items.length > 0 ? ['### Failures', items.join('\n')] : [];
}

/** How many rounds stand behind each figure, and on what machine. */
export function provenance(results: Results): string {
  const counts = results.samples.map(({ system, row }) => samplesOf(results, system, row).length);
  if (counts.length === 0) return 'Nothing was measured.';
  const [fewest, most] = [Math.min(...counts), Math.max(...counts)];
  const rounds = most === 1 ? 'One round' : `Medians of ${fewest === most ? most : `${fewest} to ${most}`} rounds`;
  return `${rounds} on ${results.machine}.`;
}

export function renderMarkdown(results: Results): string {
  const blocks = [
    provenance(results),
    ...summary(results, 'Results', (samples, row) => `${formatFigure(medianFigure(samples, 'value'))} ${row.unit}`),
    ...againstPeers(results),
    ...againstBaselines(results),
    ...summary(results, 'Range of the rounds', range),
    ...summary(results, 'CPU seconds of client and servers', cpuTime),
    ...summary(results, 'Peak memory in MiB of client and servers (of the client alone)', peakMemory),
    ...failures(results),
  ];
  return `${blocks.join('\n\n')}\n`;
}
