/** What is wrong, with the cluster or with its maintenance, the worst first. */
import { findingsOf } from '../../../client/maintenance/findings.js';
import type { Scheduler } from '../scheduler.js';
import type { Html } from './html.js';
import { badge, type Tone } from './parts.js';

export interface Concern {
  readonly tone: Extract<Tone, 'bad' | 'warn' | 'quiet'>;
  readonly text: string;
}

const TONES = { PROBLEM: 'bad', STUCK: 'bad', DEGRADED: 'warn', note: 'quiet' } as const;
const ORDER = ['bad', 'warn', 'quiet'];

export function concernsOf({ status, trouble, isInTouch, queue }: Scheduler): Concern[] {
  const kinds = new Set([...queue.workers.values()].flatMap((worker) => worker.kinds));
  const unserved = new Set(queue.open.map(({ kind }) => kind).filter((kind) => !kinds.has(kind)));
  const concerns: Concern[] = [
    ...(trouble ? [{ tone: isInTouch ? 'warn' : 'bad', text: trouble } as const] : []),
    ...(status ? findingsOf(status) : []).map(([kind, text]) => ({ tone: TONES[kind], text })),
    ...queue.stuck.map(({ summary, note }) => ({ tone: 'warn', text: `cannot ${summary}: ${note}` }) as const),
  ];
  if (kinds.size === 0) concerns.push({ tone: 'warn', text: 'no worker reports; start one with sfs worker' });
  else if (unserved.size > 0)
    concerns.push({ tone: 'warn', text: `no worker takes ${[...unserved].join(' or ')} tasks` });
  return concerns.sort((a, b) => ORDER.indexOf(a.tone) - ORDER.indexOf(b.tone));
}

export function verdictOf(concerns: readonly Concern[]): { tone: Tone; text: string } {
  const worst = concerns[0]?.tone;
  if (worst === 'bad') return { tone: 'bad', text: 'At risk' };
  return worst === 'warn' ? { tone: 'warn', text: 'Needs attention' } : { tone: 'good', text: 'Healthy' };
}

export function healthBadge(scheduler: Scheduler): Html {
  const { tone, text } = verdictOf(concernsOf(scheduler));
  return badge(tone, text);
}
