/** JSON records in LevelDB. Writes show at once to reads by key, and become durable all together at a flush. */
import { join } from 'node:path';
import { openDataDirectory, type DataDirectory } from '../../core/data-directory.js';
import { LevelStore } from '../common/store/level-store.js';

const FORMAT = { kind: 'sync', version: 1 };
const PAGE_ROWS = 4096;
const MAX_STAGED = 32_768;
/** Sorts after every character of a path. */
const LAST = '\u0100';

const decoder = new TextDecoder();

export class Records {
  private staged = new Map<string, unknown>();

  private constructor(
    private readonly directory: DataDirectory,
    private readonly store: LevelStore,
  ) {}

  static async open(path: string): Promise<Records> {
    const directory = await openDataDirectory(path, FORMAT);
    try {
      return new Records(directory, await LevelStore.open(join(directory.path, 'store')));
    } catch (error) {
      directory.release();
      throw error;
    }
  }

  get path(): string {
    return this.directory.path;
  }

  get<T>(key: string): T | undefined {
    if (this.staged.has(key)) return this.staged.get(key) as T | undefined;
    const bytes = this.store.getSync(key);
    return bytes && (JSON.parse(decoder.decode(bytes)) as T);
  }

  /** Undefined deletes the record. */
  set(key: string, value: unknown): void {
    this.staged.set(key, value);
  }

  /** What has been flushed, with `from <= key < to`. */
  async range<T>(from: string, to: string, limit: number): Promise<[string, T][]> {
    const rows = await this.store.range({ from, to, limit });
    return rows.map(([key, bytes]) => [key, JSON.parse(decoder.decode(bytes)) as T]);
  }

  async *pages<T>(prefix: string): AsyncGenerator<[string, T][]> {
    for (let from = prefix; ;) {
      const rows = await this.range<T>(from, prefix + LAST, PAGE_ROWS);
      yield rows;
      if (rows.length < PAGE_ROWS) return;
      from = `${rows.at(-1)?.[0]}\0`;
    }
  }

  /** Nothing may be set until it resolves. */
  async flush(): Promise<void> {
    if (this.staged.size === 0) return;
    const encode = (value: unknown): Buffer | undefined =>
      value === undefined ? undefined : Buffer.from(JSON.stringify(value));
    await this.store.write([...this.staged].map(([key, value]) => [key, encode(value)]));
    this.staged = new Map();
  }

  async flushIfLarge(): Promise<void> {
    if (this.staged.size >= MAX_STAGED) await this.flush();
  }

  async close(): Promise<void> {
    await this.store.close();
    this.directory.release();
  }
}
