// What each realm holds. An inode that has a name counts in its realm and in every realm around that one, and the
// counts change in the transaction that changes the inode, so they are exact whenever the filer stops.

import { FsError } from '../../../core/errors.js';
import type { Inode } from '../../../proto/generated/namespace.js';
import type { Realm } from '../../../proto/generated/realms.js';
import { numberKey, REALMS } from '../storage/tables.js';
import type { Transaction } from '../storage/transaction.js';

/** `recount` is for what was there already, and only changes realms: no quota refuses that. */
type Cause = 'change' | 'recount';

interface Growth {
  /** As this transaction leaves it. */
  readonly realm: Realm;
  readonly bytes: number;
  readonly inodes: number;
}

export class RealmLedger {
  private readonly growth = new Map<number, Growth>();

  constructor(private readonly transaction: Transaction) {}

  get(id: number): Promise<Realm | undefined> {
    return this.transaction.get(REALMS, numberKey(id));
  }

  put(realm: Realm): void {
    this.transaction.put(REALMS, numberKey(realm.id), realm);
  }

  /** The realm and those around it, innermost first. Empty for 0. */
  async chain(id: number): Promise<Realm[]> {
    const realms: Realm[] = [];
    for (let realm; id !== 0 && (realm = await this.get(id)); id = realm.outer) realms.push(realm);
    return realms;
  }

  /** Adds before it subtracts: a realm that counts no inode is forgotten. */
  async replace(old: Inode | undefined, next: Inode): Promise<void> {
    if (old?.realm === next.realm && old.allocatedBytes === next.allocatedBytes && old.nlink > 0 && next.nlink > 0) {
      return;
    }
    const cause = old && old.realm !== next.realm ? 'recount' : 'change';
    if (next.nlink > 0) await this.charge(next.realm, next.allocatedBytes, 1, cause);
    if (old && old.nlink > 0) await this.charge(old.realm, -old.allocatedBytes, -1, cause);
  }

  /** Makes `outer` the realm around `realm`, and moves the counts along. */
  async nest(realm: Realm, outer: number): Promise<void> {
    if (realm.outer === outer) return;
    // A realm that was moved out of this one may not have been told yet, and would close a cycle.
    const movedOut = (await this.chain(outer)).find((other) => other.outer === realm.id);
    if (movedOut) await this.nest(movedOut, realm.outer);
    const { usedBytes, usedInodes } = (realm = (await this.get(realm.id)) ?? realm);
    this.put({ ...realm, outer });
    await this.charge(outer, usedBytes, usedInodes, 'recount');
    await this.charge(realm.outer, -usedBytes, -usedInodes, 'recount');
  }

  /** Fails with EDQUOT if the transaction as a whole adds to a count that ends above its limit. */
  enforceQuotas(): void {
    for (const { realm, bytes, inodes } of this.growth.values()) {
      if (bytes > 0 && realm.maxBytes > 0 && realm.usedBytes > realm.maxBytes) {
        throw new FsError('EDQUOT', `the directory's quota of ${realm.maxBytes} bytes would be exceeded`);
      }
      if (inodes > 0 && realm.maxInodes > 0 && realm.usedInodes > realm.maxInodes) {
        throw new FsError('EDQUOT', `the directory's quota of ${realm.maxInodes} inodes would be exceeded`);
      }
    }
  }

  private async charge(id: number, bytes: number, inodes: number, cause: Cause): Promise<void> {
    for (const before of await this.chain(id)) {
      const realm = { ...before, usedBytes: before.usedBytes + bytes, usedInodes: before.usedInodes + inodes };
      const sum = this.growth.get(realm.id) ?? { bytes: 0, inodes: 0 };
      const grown = cause === 'change' ? { bytes: sum.bytes + bytes, inodes: sum.inodes + inodes } : sum;
      this.growth.set(realm.id, { ...grown, realm });
      if (realm.usedInodes > 0) this.put(realm);
      else this.transaction.delete(REALMS, numberKey(realm.id));
    }
  }
}
