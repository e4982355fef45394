// Blob keys and inode numbers, from ranges that the filer reserves for this client. The next range is asked for before
// the current one runs out.

import { randomInt } from 'node:crypto';
import type { Range } from '../../proto/generated/filer.js';
import type { FilerSession } from './filer-session.js';
import { resultOf } from './protocol.js';

const RANGE_SIZE = 65_536;

export function newCookie(): number {
  return randomInt(2 ** 32);
}

class Allocator {
  protected readonly ranges: Range[] = [];
  private next = 0;
  private end = 0;
  private reserving: Promise<void> | undefined;

  constructor(
    protected readonly session: FilerSession,
    private readonly request: 'reserveKeys' | 'reserveInodes',
  ) {}

  async take(): Promise<number> {
    while (this.next === this.end) {
      const range = this.ranges.shift();
      if (range) this.begin(range);
      else await this.reserve();
    }
    if (this.end - this.next === RANGE_SIZE / 8) this.reserve().catch(() => {});
    return this.next++;
  }

  protected begin({ first, count }: Range): void {
    this.next = first;
    this.end = first + count;
  }

  private reserve(): Promise<void> {
    this.reserving ??= this.session
      .call({ $case: this.request, value: RANGE_SIZE })
      .then((reply) => void this.ranges.push(resultOf(reply, 'range')))
      .finally(() => (this.reserving = undefined));
    return this.reserving;
  }
}

export class InodeAllocator extends Allocator {
  constructor(session: FilerSession) {
    super(session, 'reserveInodes');
  }
}

/** Closes each reservation once all its keys are settled, which frees any blob in it that was never named. */
export class KeyAllocator extends Allocator {
  private readonly open: (Range & { settled: number })[] = [];

  constructor(session: FilerSession) {
    super(session, 'reserveKeys');
  }

  /** Call once for each key taken: its blob has been named to the filer, or never will be. */
  settle(key: number): void {
    const index = this.open.findIndex(({ first, count }) => key >= first && key < first + count);
    const range = this.open[index];
    if (!range || ++range.settled < range.count) return;
    this.open.splice(index, 1);
    // One left open by a failure is closed by the next start, or by the filer.
    this.close([range.first]).catch(() => {});
  }

  /** Only when no key that was taken is still to be named. */
  closeAll(): Promise<void> {
    return this.close([...this.open.splice(0), ...this.ranges.splice(0)].map(({ first }) => first));
  }

  async close(firsts: number[]): Promise<void> {
    if (firsts.length > 0) await this.session.call({ $case: 'closeReservations', value: { firsts } });
  }

  protected override begin(range: Range): void {
    super.begin(range);
    this.open.push({ ...range, settled: 0 });
  }
}
