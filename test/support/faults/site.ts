// Two masters, two filers and three volume servers that keep two copies, each on a machine of its own. PostgreSQL and
// the clients are on the hub.

import { writeFileSync } from 'node:fs';
import path from 'node:path';
import { Authority } from '../certificates.js';
import { HUB_HOST, Network, type PluggedMachine } from '../network.js';
import { Postgres } from '../postgres.js';
import type { Process } from '../process.js';
import { SFS, type Sandbox } from '../sandbox.js';

export type Role = 'master' | 'filer' | 'volume';

const PORTS = { master: 9333, filer: 8888, volume: 8080 };

export class Server {
  process!: Process;

  constructor(
    readonly name: string,
    readonly machine: PluggedMachine,
    private readonly launch: () => Promise<Process>,
  ) {}

  async start() {
    this.process = await this.launch();
  }

  /** The latest in which it has led, by its log. */
  get epoch() {
    return Number([...this.process.stderr.matchAll(/"epoch":(\d+),"msg":"now the active/g)].at(-1)?.[1] ?? 0);
  }
}

export class Site {
  readonly servers: Record<Role, Server[]> = { master: [], filer: [], volume: [] };
  postgres!: Postgres;
  private network!: Network;
  private readonly processes: [string, Process][] = [];

  constructor(private readonly sandbox: Sandbox) {}

  async start(withTls: boolean) {
    const { sandbox, servers } = this;
    Object.assign(sandbox.env, {
      SFS_SECRET: 'the secret of the fault test',
      SFS_S3_ACCESS_KEY: 'FAULTTEST',
      SFS_S3_SECRET_KEY: 'the S3 key of the fault test',
      AWS_EC2_METADATA_DISABLED: 'true',
    });
    this.network = await Network.create(sandbox);
    const flags = {
      master: () => ['--store', this.store, '--replication', '001', '--volume-size', '8MiB'],
      filer: () => ['--store', this.store, '--master', this.addresses('master')],
      volume: () => ['--master', this.addresses('master')],
    };
    const roles: Role[] = ['master', 'master', 'filer', 'filer', 'volume', 'volume', 'volume'];
    for (const role of roles) {
      const [name, machine] = [`${role}${servers[role].length + 1}`, await this.network.addMachine()];
      const args = () => [role, '--data-dir', name, '--host', machine.host, ...flags[role]()];
      servers[role].push(new Server(name, machine, () => this.serve(name, args(), machine.enter)));
    }
    if (withTls) this.issueCertificate();
    this.postgres = await Postgres.start([HUB_HOST], this.network.hub.enter);
    await Promise.all(servers.master.map((server) => server.start()));
    await Promise.all([...servers.filer, ...servers.volume].map((server) => server.start()));
  }

  addresses(role: Role) {
    return this.servers[role].map(({ machine }) => `${machine.host}:${PORTS[role]}`).join();
  }

  /** Starts a command on the hub, or on the machine that `enter` leads to. */
  spawn(name: string, argv: string[], enter = this.network.hub.enter) {
    const process = this.sandbox.spawn([...enter, ...argv]);
    this.processes.push([name, process]);
    return process;
  }

  async serve(name: string, args: string[], enter?: string[]) {
    const process = this.spawn(name, [SFS, ...args], enter);
    await process.printed(/^ready.*\n/m);
    return process;
  }

  ask(command: string, ...flags: string[]) {
    const argv = [...this.network.hub.enter, SFS, command, '--master', this.addresses('master'), ...flags];
    return this.sandbox.spawn(argv).ended();
  }

  /** Every process's log lines as one story. */
  saveLogs(file: string) {
    const lines = this.processes.flatMap(([name, { stderr }]) =>
      stderr.split('\n').map((line) => `${/"time":(\d+)/.exec(line)?.[1] ?? 'untimed'} ${name} ${line}`),
    );
    writeFileSync(file, lines.sort((a, b) => a.slice(0, 13).localeCompare(b.slice(0, 13))).join('\n'));
  }

  private get store() {
    return this.postgres.url('postgres', HUB_HOST);
  }

  private issueCertificate() {
    const hosts = [HUB_HOST, ...Object.values(this.servers).flatMap((all) => all.map(({ machine }) => machine.host))];
    const dir = this.sandbox.path('tls');
    new Authority(this.sandbox.path('authority')).issue(dir, ...hosts.map((host) => `IP:${host}`));
    Object.assign(this.sandbox.env, { SFS_TLS_DIR: dir, NODE_EXTRA_CA_CERTS: path.join(dir, 'ca.crt') });
  }
}
