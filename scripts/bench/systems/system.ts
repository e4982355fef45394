/** What the benchmark asks of a file system, so that one method serves them all. */

/** A system's servers, running on an empty data directory. */
export interface Cluster {
  readonly pids: number[];
  /** Mounts on an existing directory, keeping whatever the client stores in the empty `cacheDir`. */
  mount(mountPoint: string, cacheDir: string): Promise<Client>;
  stop(): Promise<void>;
}

export interface Client {
  readonly pids: number[];
  /**
   * Waits until the servers have all that was written. Resolves to how many milliseconds of that wait only went to
   * confirm that the client had finished: those are not charged to it.
   */
  drain(): Promise<number>;
  unmount(): Promise<void>;
}

export interface SfsOptions {
  mountFlags: string[];
  nodeOptions?: string;
  /** Where each sfs process leaves a CPU profile. */
  profileDir?: string;
}

export interface System {
  /** Its name in `--systems`. */
  readonly id: string;
  readonly title: string;
  /** sfs is compared with the fastest peer; a reference is only there for scale. */
  readonly kind: 'sfs' | 'peer' | 'reference';
  /** Installs what is missing, and starts servers that keep their data and logs in `dir`. */
  start(dir: string, sfsOptions: SfsOptions): Promise<Cluster>;
}
