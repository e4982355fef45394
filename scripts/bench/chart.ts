/**
 * The results as an SVG: a panel a row, a bar a system. Bars show speed from zero, so longer is faster in every panel.
 * A reference such as the local disk is a caption, since its bar would flatten the others.
 */
import { provenance } from './report.js';
import type { Results, RowInfo, SystemInfo } from './results.js';
import { formatFigure, formatRatio, medianOf, ratioToFastestPeer, speedRatio } from './statistics.js';

const COLUMNS = 2;
const MARGIN = 24;
const HEADER_HEIGHT = 64;
const LABEL_WIDTH = 216;
const BAR_WIDTH = 150;
const PANEL_WIDTH = 504;
const PANEL_GAP = 28;
const PANEL_TITLE_HEIGHT = 28;
const LINE_HEIGHT = 19;
const BAR_HEIGHT = 13;

const STYLE = `
text { font: 12px system-ui, 'Segoe UI', Helvetica, Arial, sans-serif; fill: #1f2328; }
.heading { font-size: 17px; font-weight: 600; }
.title { font-size: 13px; font-weight: 600; }
.note { fill: #59636e; }
text.sfs { font-weight: 600; fill: #0757ba; }
rect.sfs { fill: #0969da; }
rect.peer { fill: #afb8c1; }
line { stroke: #d1d9e0; }
`;

interface Figure {
  system: SystemInfo;
  value: number;
}

function text(x: number, y: number, style: string, content: string, anchor = 'start'): string {
  const escaped = content.replace(/[&<>]/g, (char) => `&#${char.charCodeAt(0)};`);
  return `<text x="${x}" y="${y}" class="${style}" text-anchor="${anchor}">${escaped}</text>`;
}

function figuresOf(results: Results, row: RowInfo): Figure[] {
  return results.systems.flatMap((system) => {
    const value = medianOf(results, system.id, row.id);
    return value === undefined ? [] : [{ system, value }];
  });
}

function panel(results: Results, row: RowInfo): string[] {
  const label = (value: number): string => `${formatFigure(value)} ${row.unit}`;
  const figures = figuresOf(results, row);
  const reference = figures.find(({ system }) => system.kind === 'reference');
  const bars = figures.filter(({ system }) => system.kind !== 'reference');
  const drawBar = ({ system, value }: Figure, index: number): string[] => {
    const y = PANEL_TITLE_HEIGHT + index * LINE_HEIGHT;
    const share = Math.min(...bars.map((other) => speedRatio(row.unit, value, other.value)));
    const width = Math.max(1, Math.round(share * BAR_WIDTH));
    const ratio = system.kind === 'sfs' ? ratioToFastestPeer(results, system.id, row) : undefined;
    const baseline = y + BAR_HEIGHT - 2;
    return [
      text(0, baseline, system.kind, system.title),
      `<rect x="${LABEL_WIDTH}" y="${y}" width="${width}" height="${BAR_HEIGHT}" rx="2" class="${system.kind}"/>`,
      text(LABEL_WIDTH + width + 6, baseline, system.kind, label(value) + (ratio ? ` · ${formatRatio(ratio)}` : '')),
    ];
  };
  return [
    text(0, 13, 'title', row.title),
    ...(reference
      ? [text(PANEL_WIDTH, 13, 'note', `${reference.system.title}: ${label(reference.value)}`, 'end')]
      : []),
    `<line x1="0" y1="20.5" x2="${PANEL_WIDTH}" y2="20.5"/>`,
    ...bars.flatMap(drawBar),
  ];
}

export function renderChart(results: Results): string {
  const rows = results.rows.filter((row) => figuresOf(results, row).length > 0);
  const barCount = results.systems.filter(({ kind }) => kind !== 'reference').length;
  const panelHeight = PANEL_TITLE_HEIGHT + barCount * LINE_HEIGHT + PANEL_GAP / 2;
  const width = 2 * MARGIN + COLUMNS * (PANEL_WIDTH + PANEL_GAP) - PANEL_GAP;
  const height = 2 * MARGIN + HEADER_HEIGHT + Math.ceil(rows.length / COLUMNS) * panelHeight;
  const panels = rows.flatMap((row, index) => {
    const x = MARGIN + (index % COLUMNS) * (PANEL_WIDTH + PANEL_GAP);
    const y = MARGIN + HEADER_HEIGHT + Math.floor(index / COLUMNS) * panelHeight;
    return [`<g transform="translate(${x} ${y})">`, ...panel(results, row), '</g>'];
  });
  const legend =
    'Longer is faster. A write includes draining the client and syncing the disk. × compares with the fastest peer.';
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${width}" height="${height}" viewBox="0 0 ${width} ${height}" role="img">`,
    '<title>The speed of sfs and its peers on each workload</title>',
    `<style>${STYLE}</style>`,
    `<rect width="${width}" height="${height}" fill="#fff"/>`,
    text(MARGIN, MARGIN + 14, 'heading', 'sfs beside its peers'),
    text(MARGIN, MARGIN + 36, 'note', legend),
    ...panels,
    text(MARGIN, height - MARGIN + 6, 'note', provenance(results)),
    '</svg>\n',
  ].join('\n');
}
