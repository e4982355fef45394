/** What a volume server keeps in memory for each blob: it writes real volumes, then measures the opening of them. */
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setImmediate } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { checksum } from '../../core/blob-blocks.js';
import { createLogger } from '../../core/log.js';
import { GiB } from '../../core/units.js';
import { VolumeClass } from '../../proto/generated/volume.js';
import { Disk } from '../../server/volume/disk.js';

const TARGET_BYTES = 24;
/** As many as a volume of 1 GiB takes at 4 KiB each. These blobs are empty: the index is the same for any size. */
const BLOBS_PER_VOLUME = 250_000;
const WRITES_AT_ONCE = 5000;

const options = { log: createLogger('warn'), onVacuumed: () => undefined };

async function writeBlobs(dir: string, count: number, perVolume: number): Promise<void> {
  const disk = await Disk.open(dir, options);
  const blocks = checksum(Buffer.alloc(0));
  for (let key = 0, id = 1; key < count; id++) {
    await disk.createVolume({ id, diskId: '', volumeClass: VolumeClass.create(), sizeLimitBytes: 16 * GiB });
    const volume = disk.volumes.get(id)!;
    for (const end = Math.min(count, key + perVolume); key < end;) {
      const length = Math.min(WRITES_AT_ONCE, end - key);
      await Promise.all(Array.from({ length }, () => volume.write({ key: ++key, cookie: 0 }, blocks)));
    }
  }
  await disk.close();
}

async function liveBytes(): Promise<number> {
  // Buffers are freed a moment after the collection that finds them.
  for (let round = 0; round < 4; round++, await setImmediate()) gc!();
  const { heapUsed, arrayBuffers } = process.memoryUsage();
  return heapUsed + arrayBuffers;
}

const { values } = parseArgs({
  options: {
    blobs: { type: 'string', default: '10000000' },
    'per-volume': { type: 'string', default: String(BLOBS_PER_VOLUME) },
  },
});
const dir = await mkdtemp(join(tmpdir(), 'sfs-index-'));
try {
  await writeBlobs(dir, Number(values.blobs), Number(values['per-volume']));
  const [beforeBytes, startMs] = [await liveBytes(), performance.now()];
  const disk = await Disk.open(dir, options);
  const openSeconds = (performance.now() - startMs) / 1000;
  const heldBytes = (await liveBytes()) - beforeBytes;
  const { volumes } = disk.report();
  const blobs = volumes.reduce((sum, volume) => sum + volume.blobCount, 0);
  const bytesPerBlob = heldBytes / blobs;
  console.log(JSON.stringify({ blobs, volumes: volumes.length, heldBytes, bytesPerBlob, openSeconds }));
  if (!(bytesPerBlob <= TARGET_BYTES)) process.exitCode = 1;
  await disk.close();
} finally {
  await rm(dir, { recursive: true });
}
