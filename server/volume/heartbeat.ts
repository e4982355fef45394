/** Tells the master what this server holds, once a second. Nothing is sent at shutdown: silence says enough. */
import { setTimeout as sleep } from 'node:timers/promises';
import type { MasterConnection } from '../../client/master/master-connection.js';
import { messageOf, OperatorError } from '../../core/errors.js';
import type { Logger } from '../../core/log.js';
import type { ServerReport } from '../../proto/generated/volume.js';

const INTERVAL_MS = 1000;
const RETRY_MS = 200;

export interface HeartbeatSource {
  report(): Promise<ServerReport>;
  /** The master accepted a report. */
  accepted(clusterId: string): Promise<void>;
}

export class Heartbeat {
  /** As the master last said. */
  adminVacuums = false;
  private readonly stopping = new AbortController();
  private running: Promise<void> | undefined;
  /** Why the last beat failed, so that an outage is logged once. */
  private trouble: string | undefined;

  constructor(
    private readonly master: MasterConnection,
    private readonly source: HeartbeatSource,
    private readonly log: Logger,
  ) {}

  /** Rejects if the master refuses this server. One that is merely away is waited for, so roles start in any order. */
  async start(): Promise<void> {
    await this.beat().catch((error: unknown) => {
      if (error instanceof OperatorError) throw error;
      this.complain(error);
    });
    this.running = this.run();
  }

  async stop(): Promise<void> {
    this.stopping.abort();
    this.master.close();
    await this.running;
  }

  private async run(): Promise<void> {
    const { signal } = this.stopping;
    while (!signal.aborted) {
      try {
        await sleep(this.trouble === undefined ? INTERVAL_MS : RETRY_MS, undefined, { signal });
        await this.beat();
      } catch (error) {
        if (!signal.aborted) this.complain(error);
      }
    }
  }

  private async beat(): Promise<void> {
    const { clusterId, adminVacuums } = await this.master.call('heartbeat', await this.source.report());
    this.adminVacuums = adminVacuums ?? false;
    await this.source.accepted(clusterId);
    if (this.trouble !== undefined) this.log.info('reached the master');
    this.trouble = undefined;
  }

  private complain(error: unknown): void {
    const trouble = error instanceof OperatorError ? error.message : 'away';
    if (trouble !== this.trouble) this.log.warn(`${messageOf(error)}; still trying`);
    this.trouble = trouble;
  }
}
