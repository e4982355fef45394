import type { LocalBlobs } from '../../client/blobs/local-blobs.js';
import { checksum } from '../../core/blob-blocks.js';
import type { VolumeClass } from '../../proto/generated/volume.js';
import type { BlobService } from './blob-service.js';
import type { Disk } from './disk.js';
import { roomForRead } from './store/read-blob.js';
import type { Volume } from './store/volume.js';

export function localBlobs(disks: readonly Disk[], blobs: BlobService): LocalBlobs {
  const classes = new WeakMap<Volume, VolumeClass | undefined>();
  return {
    classOf(id) {
      const volume = disks.find(({ volumes }) => volumes.has(id))?.volumes.get(id);
      if (volume && !classes.has(volume)) classes.set(volume, volume.report().volumeClass);
      return volume && classes.get(volume);
    },
    async readBlocks({ volume, key, cookie }, offset, length) {
      const request = { volume, key, cookie, offset, length };
      return (await blobs.read(request, Buffer.allocUnsafe(roomForRead(request)))).data;
    },
    write({ volume, key, cookie }, data) {
      const request = { volume, key, cookie, offset: 0, length: data.length, mayOverfill: true };
      return blobs.write(request, checksum(data));
    },
  };
}
