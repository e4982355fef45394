import { Level } from 'level';
import { messageOf, OperatorError, toError } from '../../../core/errors.js';
import { MiB } from '../../../core/units.js';
import type { Batch, Key, KeyRange, KeyValueStore, Row } from './store.js';

const SNAPSHOT_PAGE_ROWS = 1024;

/** LevelDB in a local directory. Keys go in as UTF-8, which keeps their order and spares a copy of each. */
export class LevelStore implements KeyValueStore {
  private constructor(private readonly db: Level<Key, Uint8Array>) {}

  static async open(directory: string): Promise<LevelStore> {
    const db = new Level<Key, Uint8Array>(directory, {
      keyEncoding: 'utf8',
      valueEncoding: 'view',
      cacheSize: 32 * MiB,
      writeBufferSize: 16 * MiB,
    });
    try {
      await db.open();
    } catch (error) {
      throw new OperatorError(`cannot open the store in ${directory}: ${messageOf(toError(error).cause ?? error)}`);
    }
    return new LevelStore(db);
  }

  get(key: Key): Promise<Uint8Array | undefined> {
    return this.db.get(key);
  }

  getSync(key: Key): Uint8Array | undefined {
    return this.db.getSync(key);
  }

  getMany(keys: Key[]): Promise<(Uint8Array | undefined)[]> {
    return this.db.getMany(keys);
  }

  range({ from, to, limit }: KeyRange): Promise<Row[]> {
    return this.db.iterator({ gte: from, lt: to, limit, highWaterMarkBytes: MiB }).all();
  }

  async *snapshot(): AsyncGenerator<Row[]> {
    const iterator = this.db.iterator({ highWaterMarkBytes: MiB });
    try {
      for (let rows; (rows = await iterator.nextv(SNAPSHOT_PAGE_ROWS)).length > 0;) yield rows;
    } finally {
      await iterator.close();
    }
  }

  write(batch: Batch): Promise<void> {
    const chain = this.db.batch();
    for (const [key, value] of batch) {
      if (value) chain.put(key, value);
      else chain.del(key);
    }
    return chain.write({ sync: true });
  }

  close(): Promise<void> {
    return this.db.close();
  }
}
