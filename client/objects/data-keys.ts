// Data keys under the master key, which only the filer holds.

import { LRUCache } from 'lru-cache';
import { refuseCustomerKey } from '../../core/encryption.js';
import { nameOf } from '../../core/names.js';
import type { DataKey } from '../../proto/generated/objects.js';
import type { KeyOpener } from '../blobs/file-blobs.js';
import type { FilerSession } from '../metadata/filer-session.js';
import { callObjects } from './object-calls.js';

const CACHED_KEYS = 4096;

export class DataKeys implements KeyOpener {
  private readonly opened = new LRUCache<string, Promise<Buffer>>({ maxSize: CACHED_KEYS, sizeCalculation: () => 1 });

  constructor(private readonly session: FilerSession) {}

  create(): Promise<DataKey> {
    return callObjects(this.session, 'newDataKey', {});
  }

  /** For a new file in `directory`, if its bucket encrypts by default. */
  async defaultIn(directory: number): Promise<DataKey | undefined> {
    const key = await callObjects(this.session, 'newDataKey', { ifDefaultIn: directory });
    return key.plain.length > 0 ? key : undefined;
  }

  async open(wrappedKey: Buffer): Promise<Buffer> {
    refuseCustomerKey(wrappedKey);
    const name = nameOf(wrappedKey);
    let key = this.opened.get(name);
    if (!key) {
      // A copy, since the reply may be part of a large buffer.
      key = callObjects(this.session, 'openDataKey', wrappedKey).then(({ plain }) => Buffer.from(plain));
      key.catch(() => this.opened.delete(name));
      this.opened.set(name, key);
    }
    return key;
  }
}
