/** Every holder keeps the whole index, so one that lacks it or finds it damaged takes it from the others. */
import { checksum } from '../../../core/blob-blocks.js';
import type { Shards } from '../erasure/shards.js';
import { BlobTable } from './blob-table.js';
import type { Holding } from './holding.js';
import type { Meter } from './meter.js';
import { INDEX, PIECE_BYTES } from './shard-file.js';

export async function loadIndex(holding: Holding, shards: Shards, meter: Meter): Promise<BlobTable> {
  const table = new BlobTable(holding.manifest.blobCount);
  const own = holding.files.get(INDEX);
  let isWhole = own !== undefined;
  for (let offset = 0; offset < table.bytes.length; offset += PIECE_BYTES) {
    const piece = table.bytes.subarray(offset, offset + PIECE_BYTES);
    if (await own?.read(piece, offset).catch(() => undefined)) continue;
    isWhole = false;
    await shards.fetch(INDEX, piece, offset);
  }
  if (!isWhole) await storeIndex(holding, table, meter);
  return table;
}

export async function storeIndex(holding: Holding, table: BlobTable, meter: Meter): Promise<void> {
  const draft = await holding.draft(INDEX);
  await draft.write(checksum(table.bytes), 0);
  await holding.publish([draft], meter);
}
