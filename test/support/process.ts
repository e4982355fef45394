// Child processes for tests. A test process never touches a mount itself, because a call that hangs there could not
// be timed out: everything goes through a child, and nothing here waits for a child without a deadline.

import { spawn, type ChildProcessWithoutNullStreams } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { createInterface } from 'node:readline';
import { setTimeout as sleep } from 'node:timers/promises';
import { SOAK } from './scale.js';

export const DEADLINE_MS = SOAK ? 4 * 3_600_000 : 120_000;

export interface Outcome {
  status: number | null;
  signal: NodeJS.Signals | null;
  stdout: string;
  stderr: string;
}

/** Resolves with the first truthy answer. */
export async function waitFor<T>(what: string, probe: () => T | Promise<T>, timeoutMs = DEADLINE_MS) {
  for (const deadline = Date.now() + timeoutMs; Date.now() < deadline; await sleep(20)) {
    const answer = await probe();
    if (answer) return answer;
  }
  throw new Error(`timed out waiting for ${what}`);
}

export function signalIfAlive(pid: number, signal: NodeJS.Signals) {
  try {
    process.kill(pid, signal);
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== 'ESRCH') throw error;
  }
}

export function memoryOf(pid: number) {
  const status = readFileSync(`/proc/${pid}/status`, 'utf8');
  const bytes = (field: string) => Number(new RegExp(`${field}:\\s*(\\d+)`).exec(status)![1]) * 1024;
  return { residentBytes: bytes('VmRSS'), peakBytes: bytes('VmHWM') };
}

/** A command in a process group of its own. */
export class Process {
  stdout = '';
  stderr = '';
  outcome?: Outcome;
  private readonly child: ChildProcessWithoutNullStreams;
  private readonly closed: Promise<Outcome>;

  constructor(
    readonly argv: string[],
    options: { cwd: string; env: NodeJS.ProcessEnv },
  ) {
    this.child = spawn(argv[0]!, argv.slice(1), { ...options, detached: true });
    this.child.stdout.setEncoding('utf8').on('data', (text) => (this.stdout += text));
    this.child.stderr.setEncoding('utf8').on('data', (text) => (this.stderr += text));
    this.child.stdin.on('error', () => {});
    this.child.on('error', (error) => (this.stderr += error.message));
    this.closed = new Promise((resolve) => {
      this.child.on('close', (status, signal) => {
        resolve((this.outcome = { status, signal, stdout: this.stdout, stderr: this.stderr }));
      });
    });
  }

  get pid() {
    return this.child.pid!;
  }

  /** To the whole group, as a terminal sends it. */
  signal(signal: NodeJS.Signals) {
    if (!this.outcome && this.pid) signalIfAlive(-this.pid, signal);
  }

  /** Sends a line to its standard input. */
  send(line = '') {
    this.child.stdin.write(`${line}\n`);
  }

  /** Each line of its standard output from now on, without the delay of polling. */
  lines() {
    return createInterface(this.child.stdout)[Symbol.asyncIterator]();
  }

  /** Waits for `pattern` to show in its output. */
  printed(pattern: RegExp, stream: 'stdout' | 'stderr' = 'stdout') {
    return waitFor(`${pattern} from ${this.argv.join(' ')}`, () => {
      const match = pattern.exec(this[stream]);
      if (!match && this.outcome) throw new Error(`it never printed ${pattern}: ${this.describe()}`);
      return match!;
    });
  }

  async ended(timeoutMs = DEADLINE_MS): Promise<Outcome> {
    const outcome = await Promise.race([this.closed, sleep(timeoutMs, undefined, { ref: false })]);
    if (!outcome) throw new Error(`still running after ${timeoutMs} ms: ${this.describe()}`);
    return outcome;
  }

  /** Its standard output, once it has exited with 0. */
  async succeeded(timeoutMs?: number) {
    if ((await this.ended(timeoutMs)).status !== 0) throw new Error(this.describe());
    return this.stdout;
  }

  stop(signal: NodeJS.Signals = 'SIGTERM') {
    this.signal(signal);
    return this.ended();
  }

  describe() {
    const state = this.outcome ? `ended with ${this.outcome.signal ?? this.outcome.status}` : 'is running';
    return `${this.argv.join(' ')}\n${state}\n${this.stdout.slice(-2000)}${this.stderr.slice(-4000)}`;
  }
}
