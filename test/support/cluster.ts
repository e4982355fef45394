// Real clusters and mounts in a sandbox, on free ports, which a test can kill, freeze and start again.

import assert from 'node:assert/strict';
import type { Process } from './process.js';
import { SFS, type Sandbox } from './sandbox.js';

type Role = 'master' | 'volume' | 'filer';

/** A long-running sfs command that comes back with the same directories and ports. */
export class Service {
  process!: Process;
  private readonly ports = new Map<Role, string>();

  /** `command` builds the arguments, given the port to ask for: 0 at first, and after that the one that it got. */
  constructor(
    protected readonly sandbox: Sandbox,
    private readonly command: (portOf: (role: Role) => string) => string[],
  ) {}

  async start() {
    this.process = await this.sandbox.serve(this.command((role) => this.ports.get(role) ?? '0'));
    for (const [, role, port] of this.process.stdout.matchAll(/(master|volume|filer) \S+:(\d+)/g)) {
      this.ports.set(role as Role, port!);
    }
    return this;
  }

  address(role: Role) {
    return `127.0.0.1:${this.ports.get(role)}`;
  }

  kill() {
    return this.process.stop('SIGKILL');
  }

  /** Stops it as an operator would, and requires a clean exit. */
  async stop() {
    this.process.signal('SIGTERM');
    await this.process.succeeded();
  }

  async crashAndRestart() {
    await this.kill();
    await this.start();
  }

  freeze() {
    this.process.signal('SIGSTOP');
  }

  thaw() {
    this.process.signal('SIGCONT');
  }
}

/** Every role in one process, with its data in `name`. */
export function startServer(sandbox: Sandbox, flags: string[] = [], name = 'data') {
  const ports = (portOf: (role: Role) => string) =>
    (['master', 'volume', 'filer'] as const).flatMap((role) => [`--${role}-port`, portOf(role)]);
  return new Service(sandbox, (portOf) => ['server', '--data-dir', name, ...ports(portOf), ...flags]).start();
}

/** One role, with its data in `name`. */
export function startRole(sandbox: Sandbox, role: Role, flags: string[] = [], name: string = `${role}-data`) {
  return new Service(sandbox, (portOf) => [role, '--data-dir', name, '--port', portOf(role), ...flags]).start();
}

/** A process for each role. */
export async function startCluster(sandbox: Sandbox, flags: Partial<Record<Role, string[]>> = {}) {
  const master = await startRole(sandbox, 'master', flags.master);
  const join = (role: Role) => startRole(sandbox, role, ['--master', master.address('master'), ...(flags[role] ?? [])]);
  const [volume, filer] = await Promise.all([join('volume'), join('filer')]);
  return { master, volume, filer };
}

export class Mount extends Service {
  constructor(
    sandbox: Sandbox,
    readonly dir: string,
    flags: string[],
  ) {
    super(sandbox, () => ['mount', dir, ...flags]);
  }

  sh(script: string) {
    return this.sandbox.sh(script, this.dir);
  }

  python(script: string) {
    return this.sandbox.python(script, this.dir);
  }

  /** What `sfs status DIR --json` prints. */
  async status() {
    const { stdout, stderr } = await this.sandbox.sfs(['status', this.dir, '--json']);
    assert.notEqual(stdout, '', stderr);
    return JSON.parse(stdout);
  }

  async unmount() {
    await this.sandbox.spawn([SFS, 'umount', this.dir]).succeeded();
    await this.process.succeeded();
  }

  /** What is read after this comes from the cluster. */
  async remount() {
    await this.unmount();
    await this.start();
  }
}

/** Mounts `filer`, or with none an embedded cluster, on the directory `name` of the sandbox. */
export function mount(sandbox: Sandbox, filer: Service | undefined, flags: string[] = [], name = 'mnt') {
  return new Mount(sandbox, sandbox.path(name), [
    ...(filer ? ['--filer', filer.address('filer')] : []),
    ...flags,
  ]).start();
}
