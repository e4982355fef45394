import { MiB } from '../../../core/units.js';
import { Superblock } from '../../../proto/generated/filer-records.js';
import type { DumpPart, DumpRows } from '../../../proto/generated/maintenance.js';
import type { KeyValueStore } from '../../common/store/store.js';
import { CHANGES, FORMAT_VERSION, INODES, SUPERBLOCK } from '../storage/tables.js';

const PART_BYTES = MiB / 4;

export async function readSuperblock(store: KeyValueStore): Promise<Superblock> {
  return Superblock.decode((await store.get(SUPERBLOCK.prefix)) ?? new Uint8Array());
}

/** Every commit is atomic, so a snapshot of the store is a state that the namespace has been in. */
export async function* exportStore(store: KeyValueStore): AsyncGenerator<DumpPart> {
  const { clusterId } = await readSuperblock(store);
  yield { body: { $case: 'header', value: { formatVersion: FORMAT_VERSION, timeMs: Date.now(), clusterId } } };
  const end = { rows: 0, inodes: 0 };
  let rows: DumpRows = { keys: [], values: [] };
  let bytes = 0;
  for await (const page of store.snapshot()) {
    for (const [key, value] of page) {
      if (key.startsWith(CHANGES.prefix)) continue;
      rows.keys.push(Buffer.from(key, 'latin1'));
      rows.values.push(Buffer.from(value.buffer, value.byteOffset, value.length));
      end.rows++;
      if (key.startsWith(INODES.prefix)) end.inodes++;
      if ((bytes += key.length + value.length) < PART_BYTES) continue;
      yield { body: { $case: 'rows', value: rows } };
      rows = { keys: [], values: [] };
      bytes = 0;
    }
  }
  yield { body: { $case: 'rows', value: rows } };
  yield { body: { $case: 'end', value: end } };
}
