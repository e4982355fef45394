/** The buckets that volumes are tiered to: their keys, and the removal of objects that no volume needs any more. */
import { Bucket, describeRemote, objectCount, objectName } from '../../../client/tier/bucket.js';
import { decryptCredentials } from '../../../client/tier/credentials.js';
import { monotonicMs } from '../../../core/clock.js';
import { messageOf, OperatorError } from '../../../core/errors.js';
import type { Logger } from '../../../core/log.js';
import type { TierKeysRequest } from '../../../proto/generated/sealed.js';
import { Remote, type Manifest } from '../../../proto/generated/volume.js';
import type { Catalog } from '../catalog.js';

const PAUSE_AFTER_FAILURE_MS = 60_000;

export class Tiers {
  private isSweeping = false;
  private readonly pausedUntilMs = new WeakMap<Manifest, number>();

  constructor(
    private readonly catalog: Catalog,
    private readonly secret: string,
    private readonly log: Logger,
  ) {}

  /** Keys that do not work never replace those that volumes are being read with. Without any, it tries the old ones. */
  async setKeys({ remote = Remote.create(), credentials }: TierKeysRequest): Promise<void> {
    try {
      await this.bucketAt(remote, credentials.length > 0 ? credentials : undefined).probe();
    } catch (error) {
      throw new OperatorError(messageOf(error));
    }
    if (credentials.length > 0) await this.catalog.saveTierAccess({ ...remote, credentials });
  }

  /** Starts on the uploads that are litter, unless it is at work already. */
  sweep(isLitter: (upload: Manifest) => boolean): void {
    const isDue = (upload: Manifest): boolean => (this.pausedUntilMs.get(upload) ?? 0) <= monotonicMs();
    const upload = this.isSweeping ? undefined : this.catalog.uploads.find((each) => isDue(each) && isLitter(each));
    if (upload?.remote === undefined) return;
    const place = describeRemote(upload.remote);
    this.isSweeping = true;
    this.remove(upload, upload.remote)
      .catch((error: unknown) => {
        this.pausedUntilMs.set(upload, monotonicMs() + PAUSE_AFTER_FAILURE_MS);
        this.log.warn({ volume: upload.volume }, `cannot delete unused objects in ${place} yet: ${messageOf(error)}`);
      })
      .finally(() => (this.isSweeping = false));
  }

  private async remove(upload: Manifest, remote: Remote): Promise<void> {
    // What makes it litter must outlast a crash.
    await this.catalog.settle();
    const bucket = this.bucketAt(remote);
    for (let index = 0; index < objectCount(upload); index++) await bucket.delete(objectName(upload, index));
    await this.catalog.saveUploads(this.catalog.uploads.filter((other) => other !== upload));
  }

  private bucketAt(remote: Remote, credentials = this.catalog.tierAccess(remote)?.credentials): Bucket {
    return new Bucket(remote, decryptCredentials(credentials, this.secret));
  }
}
