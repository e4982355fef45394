// Applies a client's journalled mutations. They have been acknowledged to applications, so none may fail.
//
// While the client holds its leases, each finds what it expects. After they lapse, another client may have got there
// first: then a step that would destroy the other's work is skipped and logged, and data goes to a conflict copy.

import { FsError } from '../../../core/errors.js';
import type { Logger } from '../../../core/log.js';
import { bytesOf, MAX_NAME_BYTES } from '../../../core/names.js';
import { isDirectory, newInode, ROOT_INO, S_IFDIR, S_IFREG } from '../../../core/namespace/inodes.js';
import { isFrozen } from '../../../core/versions.js';
import type { Diversion } from '../../../proto/generated/filer-records.js';
import {
  Create,
  type Entry,
  type Expectation,
  type Inode,
  type Mutation,
  type Put,
  type Remove,
  type Rename,
  type Write,
} from '../../../proto/generated/namespace.js';
import type { Namespace } from './namespace.js';

const LOST_AND_FOUND = bytesOf('lost+found');

type Change = NonNullable<Mutation['change']>;

interface Place {
  readonly parent: number;
  readonly name: Buffer;
}

export class Replay {
  /** Directories that are born leased to the client. */
  readonly bornDirectories = new Set<number>();
  private timeNs = 0n;

  constructor(
    private readonly namespace: Namespace,
    /** Changed in place. */
    private readonly diversions: Diversion[],
    private readonly holdsExclusive: (directory: number) => boolean,
    private readonly log: Logger,
  ) {}

  isLeased(directory: number): boolean {
    return this.bornDirectories.has(directory) || this.holdsExclusive(directory);
  }

  async apply({ change, timeNs }: Mutation): Promise<void> {
    if (!change) throw new FsError('EINVAL', 'unknown kind of mutation');
    this.timeNs = timeNs;
    switch (change.$case) {
      case 'create':
        return this.create(change.value);
      case 'put':
        return this.put(change.value);
      case 'write':
        return this.write(change.value);
      case 'remove':
        return this.remove(change.value);
      case 'rename':
        return this.rename(change.value);
      case 'link':
      case 'setAttributes':
      case 'setXattr':
        return this.runOrSkip({
          ...change,
          value: { ...change.value, ino: this.diverted(change.value.ino) },
        } as Change);
    }
  }

  private async create(create: Create): Promise<void> {
    const place = await this.placeFor(create, create.ino, undefined);
    const entryNumber = this.entryNumber(place, create);
    await this.run({ $case: 'create', value: { ...create, parent: place.parent, name: place.name, entryNumber } });
    if (isDirectory(create) && this.isLeased(place.parent)) this.bornDirectories.add(create.ino);
  }

  private async put(put: Put): Promise<void> {
    if (!put.inode) throw new FsError('EINVAL', 'a put names no inode');
    const place = await this.placeFor(put.inode, put.inode.ino, put.expectedTarget);
    const inode = place === put.inode ? put.inode : { ...put.inode, ...place };
    await this.run({ $case: 'put', value: { ...put, inode, entryNumber: this.entryNumber(place, put) } });
  }

  private async remove(remove: Remove): Promise<void> {
    const entry = await this.namespace.entry(remove.parent, remove.name);
    if (await this.isAsExpected(entry, remove.expected)) await this.runOrSkip({ $case: 'remove', value: remove });
    else this.report('skipped a removal: another client changed the file', remove);
  }

  private async rename(rename: Rename): Promise<void> {
    const source = await this.namespace.entry(rename.parent, rename.name);
    if (!source || source.ino !== rename.expectedSource?.ino) {
      return this.report('skipped a rename: another client moved the file', rename);
    }
    let place: Place = { parent: rename.newParent, name: rename.newName };
    if (!rename.exchange) {
      place = await this.placeFor(place, source.ino, rename.expectedTarget);
    } else if ((await this.namespace.entry(place.parent, place.name))?.ino !== rename.expectedTarget?.ino) {
      return this.report('skipped an exchange: another client moved the file', place);
    }
    const entryNumber = this.entryNumber(place, rename);
    await this.runOrSkip({
      $case: 'rename',
      value: { ...rename, newParent: place.parent, newName: place.name, entryNumber },
    });
  }

  private async write(write: Write): Promise<void> {
    let ino = this.diverted(write.ino);
    const inode = await this.namespace.inode(ino);
    const isChanged = ino === write.ino && inode?.dataVersion !== write.expected?.dataVersion;
    if (!inode || inode.nlink === 0 || isChanged || isFrozen(inode)) {
      ino = await this.makeConflictCopy(write, inode);
    }
    await this.run({ $case: 'write', value: { ...write, ino } });
  }

  /** The copy starts as the file is now, so that a partial write has its surroundings. */
  private async makeConflictCopy(write: Write, current: Inode | undefined): Promise<number> {
    const ino = await this.namespace.newIno();
    const origin = write.origin ?? Create.create({ mode: S_IFREG | 0o600 });
    const place = await this.conflictPlace(current?.nlink ? current : origin, ino);
    const base = current ?? newInode(await this.namespace.existing(place.parent), origin, this.timeNs);
    const extents = (await this.namespace.extents.load(base)).all();
    const inode = { ...base, ...place, ino, extents };
    await this.run({ $case: 'put', value: { inode, replace: false, expectedTarget: undefined, entryNumber: 0 } });
    this.diversions.unshift({ ino: write.ino, copy: ino });
    return ino;
  }

  /** `wanted`, if it is free or holds what the client meant to replace, and else a conflict name. */
  private async placeFor(wanted: Place, ino: number, expected: Expectation | undefined): Promise<Place> {
    if (await this.namespace.inode(wanted.parent)) {
      const entry = await this.namespace.entry(wanted.parent, wanted.name);
      if (!entry || (await this.isAsExpected(entry, expected))) return wanted;
    }
    return this.conflictPlace(wanted, ino);
  }

  private async conflictPlace(wanted: Place, ino: number): Promise<Place> {
    const parent = (await this.namespace.inode(wanted.parent)) ? wanted.parent : await this.lostAndFound();
    for (let attempt = 0; ; attempt++) {
      const suffix = bytesOf(`.conflict-${ino}${attempt ? `-${attempt}` : ''}`);
      const name = Buffer.concat([wanted.name.subarray(0, MAX_NAME_BYTES - suffix.length), suffix]);
      if (await this.namespace.entry(parent, name)) continue;
      this.report('kept a conflict copy: another client changed the file or its directory', { parent, name });
      return { parent, name };
    }
  }

  private async lostAndFound(): Promise<number> {
    const entry = await this.namespace.entry(ROOT_INO, LOST_AND_FOUND);
    if (entry) return entry.type === S_IFDIR ? entry.ino : ROOT_INO;
    const ino = await this.namespace.newIno();
    const value = Create.create({ parent: ROOT_INO, name: LOST_AND_FOUND, ino, mode: S_IFDIR | 0o700 });
    await this.run({ $case: 'create', value });
    return ino;
  }

  private async isAsExpected(entry: Entry | undefined, expected: Expectation | undefined): Promise<boolean> {
    if (!entry || entry.ino !== expected?.ino) return false;
    const inode = await this.namespace.existing(entry.ino);
    return inode.dataVersion === expected.dataVersion && inode.entryCount === 0 && !isFrozen(inode);
  }

  /** Without the lease, another client may have used the number. */
  private entryNumber(place: Place, change: { entryNumber: number }): number {
    return this.isLeased(place.parent) ? change.entryNumber : 0;
  }

  private diverted(ino: number): number {
    return this.diversions.find((diversion) => diversion.ino === ino)?.copy ?? ino;
  }

  private async run(change: Change): Promise<void> {
    await this.namespace.apply({ timeNs: this.timeNs, change });
  }

  private async runOrSkip(change: Change): Promise<void> {
    try {
      await this.run(change);
    } catch (error) {
      if (!(error instanceof FsError)) throw error;
      const fields = { change: change.$case, code: error.code };
      this.namespace.transaction.onStaged(() => this.log.warn(fields, 'skipped a journalled change'));
    }
  }

  private report(message: string, { parent, name }: Place): void {
    this.namespace.transaction.onStaged(() => this.log.warn({ directory: parent, file: name.toString() }, message));
  }
}
