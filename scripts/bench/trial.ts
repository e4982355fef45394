/**
 * One system's turn in one round, and the method that is the same for all: a write is timed until the client has
 * drained and the disk is synced, a cold read has a new mount and no page cache, and checks run on a mount that did
 * not write what they check.
 */
import { mkdir, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import type { Fixtures } from './fixtures.js';
import { freePort } from './ports.js';
import { run } from './processes.js';
import type { Cost } from './results.js';
import type { Client, Cluster } from './systems/system.js';
import { cpuSeconds, peakMemoryBytes, resetPeakMemory, withDescendants } from './usage.js';

/** A workload that is slow to start, as fio is, times itself and resolves to its own `seconds`. */
type Workload = () => Promise<string | { seconds: number }>;

export interface Check {
  /** The row whose figure does not count if the check fails. */
  row: string;
  verify(): Promise<unknown>;
}

async function secondsOf(workload: Workload): Promise<number> {
  const startMs = performance.now();
  const outcome = await workload();
  return typeof outcome === 'string' ? (performance.now() - startMs) / 1000 : outcome.seconds;
}

export class Trial {
  /** Errors of the checks that failed, by row. */
  readonly failedChecks = new Map<string, unknown>();
  private client: Client | undefined;
  private gatewayPort: number | undefined;
  private mountCount = 0;
  private mountHasWritten = false;
  private readonly checks: Check[] = [];

  constructor(
    readonly cluster: Cluster,
    readonly fixtures: Fixtures,
    private readonly dir: string,
  ) {}

  /** A path on the current mount. It changes with each new mount. */
  path(name: string): string {
    return join(this.dir, `mount-${this.mountCount}`, name);
  }

  async remount(): Promise<void> {
    await this.unmount();
    this.mountCount++;
    const [mountPoint, cacheDir] = [this.path(''), join(this.dir, `cache-${this.mountCount}`)];
    await Promise.all([mkdir(mountPoint), mkdir(cacheDir)]);
    this.client = await this.cluster.mount(mountPoint, cacheDir);
    this.mountHasWritten = false;
    // A mount shows in the mount table before its client answers.
    await run(['stat', mountPoint]);
  }

  /** The port of the system's S3 gateway, which takes the mount's place as the client. */
  async gateway(): Promise<number> {
    if (this.gatewayPort === undefined) {
      await this.unmount();
      this.gatewayPort = await freePort();
      this.client = await this.cluster.serveS3?.(this.gatewayPort);
    }
    return this.gatewayPort;
  }

  async unmount(): Promise<void> {
    await this.client?.unmount();
    this.client = this.gatewayPort = undefined;
  }

  async timeWrite(workload: Workload): Promise<Cost> {
    this.mountHasWritten = this.gatewayPort === undefined;
    await this.syncDisk();
    return this.meter(async () => (await secondsOf(workload)) + (await secondsOf(() => this.settle())));
  }

  async timeColdRead(workload: Workload): Promise<Cost> {
    await this.remount();
    await this.syncDisk();
    await writeFile('/proc/sys/vm/drop_caches', '3');
    return this.meter(() => secondsOf(workload));
  }

  timeWarmRead(workload: Workload): Promise<Cost> {
    return this.meter(() => secondsOf(workload));
  }

  /** Queues a check, so that several can share one new mount. */
  expect(check: Check): void {
    this.checks.push(check);
  }

  /** Runs the queued checks. A row calls this before it changes what they look at. */
  async verify(): Promise<void> {
    if (this.checks.length === 0) return;
    if (this.mountHasWritten) await this.remount();
    const checks = this.checks.splice(0);
    await Promise.all(checks.map((check) => check.verify().catch((error) => this.failedChecks.set(check.row, error))));
  }

  private async settle(): Promise<{ seconds: number }> {
    const startMs = performance.now();
    const idleMs = (await this.client?.drain()) ?? 0;
    await this.syncDisk();
    return { seconds: (performance.now() - startMs - idleMs) / 1000 };
  }

  private async syncDisk(): Promise<void> {
    await run(['sync', '--file-system', this.dir]);
  }

  private async meter(timed: () => Promise<number>): Promise<Cost> {
    const clientPids = withDescendants(this.client?.pids ?? []);
    const pids = [...clientPids, ...withDescendants(this.cluster.pids)];
    resetPeakMemory(pids);
    const cpuBefore = cpuSeconds(pids);
    const seconds = await timed();
    return {
      seconds,
      cpuSeconds: cpuSeconds(pids) - cpuBefore,
      peakBytes: peakMemoryBytes(pids),
      clientPeakBytes: peakMemoryBytes(clientPids),
    };
  }
}
