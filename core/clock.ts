const NS_PER_MS = 1_000_000n;

let lastNs = 0n;

/** The wall clock for file times. Readings within one millisecond still differ, so that no change hides. */
export function nowNs(): bigint {
  const wallNs = BigInt(Date.now()) * NS_PER_MS;
  lastNs = wallNs <= lastNs && lastNs - wallNs < NS_PER_MS ? lastNs + 1n : wallNs;
  return lastNs;
}

/** For timeouts and leases: never steps. */
export function monotonicMs(): number {
  return performance.now();
}

/** The monotonic clock stands still while a machine is suspended, and the wall clock may be set back. */
export class Stopwatch {
  private readonly monotonicStartMs = monotonicMs();
  private readonly wallStartMs = Date.now();

  get atMostMs(): number {
    return Math.max(monotonicMs() - this.monotonicStartMs, Date.now() - this.wallStartMs);
  }

  startedAfter(other: Stopwatch): boolean {
    return this.monotonicStartMs > other.monotonicStartMs;
  }
}

export function sleep(ms: number): Promise<void> {
  return new Promise((resolve) => setTimeout(resolve, ms));
}

/** Resolves when `work` does, or after `ms`, whichever is first. */
export async function atMost(ms: number, work: Promise<unknown>): Promise<void> {
  let timer: NodeJS.Timeout | undefined;
  try {
    await Promise.race([work, new Promise((resolve) => (timer = setTimeout(resolve, ms)))]);
  } finally {
    clearTimeout(timer);
  }
}

let turn: Promise<void> | undefined;

/** Resolves for all callers at once, when the event loop has handled every socket that is ready. */
export function endOfTurn(): Promise<void> {
  return (turn ??= new Promise((resolve) => setImmediate(() => resolve((turn = undefined)))));
}
