// Guesses what is read next: more of a file that is read in order, and the neighbours of small files.

import { monotonicMs } from '../../core/clock.js';
import { clipped, endOf, type ExtentMap } from '../../core/extent-map.js';
import { nameOf } from '../../core/names.js';
import { KiB, MiB } from '../../core/units.js';
import type { BlockCache } from './block-cache.js';
import type { CachedInode, Lease } from './lease.js';
import type { MetadataCache } from './metadata-cache.js';

const WINDOW_BYTES = { first: MiB, most: 16 * MiB };
const MAX_EXTENTS_PER_STEP = 256;

/** One handle's window, which doubles while its reads follow one another. */
export class SequentialReadAhead {
  private nextOffset = 0;
  private windowBytes = 0;
  private fetchedThrough = 0;

  constructor(private readonly blocks: BlockCache) {}

  /** The kernel's own read-ahead sends several requests at once, and they may pass each other. */
  continuesWith(offset: number, length: number): boolean {
    return Math.abs(offset - this.nextOffset) <= 2 * length;
  }

  noteRead(extents: ExtentMap, offset: number, length: number): void {
    const inOrder = this.continuesWith(offset, length);
    const end = offset + length;
    this.nextOffset = end;
    if (!inOrder) {
      this.windowBytes = this.fetchedThrough = 0;
      return;
    }
    const most = Math.min(WINDOW_BYTES.most, this.blocks.capBytes / 4);
    this.windowBytes = Math.min(most, Math.max(WINDOW_BYTES.first, this.windowBytes + 2 * length));
    let from = Math.max(end, this.fetchedThrough);
    if (from - end > this.windowBytes - WINDOW_BYTES.first / 2) return;
    const to = end + this.windowBytes;
    for (let count = 0; from < to && count < MAX_EXTENTS_PER_STEP; count++) {
      const extent = extents.from(from);
      if (!extent || extent.offset >= to) break;
      if (this.blocks.isWorthLoading(extent)) this.blocks.prefetch(clipped(extent, from, to));
      from = Math.min(endOf(extent), to);
    }
    this.fetchedThrough = from;
  }
}

const SMALL_FILE_BYTES = 256 * KiB;
/** Tools walk a directory in listing, inode or name order, so neighbours are fetched by the group, not by the step. */
const GROUP_ENTRIES = 128;
/** Files that are opened this soon after one another are taken for a walk. */
const WALK_GAP_MS = 100;
const WALK_LENGTH = 3;
const REFETCH_AFTER_MS = 10_000;

/** When a group was fetched, and how many pages of its directory had been listed by then. */
interface Fetch {
  readonly atMs: number;
  readonly pagesListed: number;
}

export class NeighbourReadAhead {
  private lastMs = -Infinity;
  private streak = 0;
  /** The groups of each directory, by their entry numbers and by their inode numbers. */
  private readonly fetches = {
    entries: new WeakMap<Lease, Map<number, Fetch>>(),
    inodes: new WeakMap<Lease, Map<number, Fetch>>(),
  };

  constructor(
    private readonly cache: MetadataCache,
    private readonly blocks: BlockCache,
  ) {}

  /** The start of this file is being read. */
  noteFirstRead({ inode, lease }: CachedInode): void {
    const nowMs = monotonicMs();
    this.streak = nowMs - this.lastMs < WALK_GAP_MS ? this.streak + 1 : 1;
    this.lastMs = nowMs;
    if (this.streak < WALK_LENGTH) return;
    const { listing } = lease;
    const number = listing && lease.entry(nameOf(inode.name))?.number;
    if (number && listing.covers(number - 1)) {
      for (const after of this.dueGroups('entries', lease, number)) {
        for (const { ino } of listing.page(after, GROUP_ENTRIES)) this.fetch(this.cache.peek(ino));
      }
    } else if (lease.hasShed) {
      // The directory has outgrown its listing. Files that were made together have close inode numbers.
      for (const after of this.dueGroups('inodes', lease, inode.ino)) {
        for (let ino = after + 1; ino <= after + GROUP_ENTRIES; ino++) {
          const cached = this.cache.peek(ino);
          if (cached?.lease === lease) this.fetch(cached);
        }
      }
    }
  }

  /** Of the group that `number` is in and the next, those to fetch now, each as the number before its first. */
  private dueGroups(order: 'entries' | 'inodes', lease: Lease, number: number): number[] {
    const { pagesListed } = lease;
    let fetches = this.fetches[order].get(lease);
    if (!fetches) this.fetches[order].set(lease, (fetches = new Map<number, Fetch>()));
    const own = number - 1 - ((number - 1) % GROUP_ENTRIES);
    const due = [own, own + GROUP_ENTRIES].filter((after) => {
      const last = fetches.get(after);
      return last?.pagesListed !== pagesListed || this.lastMs - last.atMs >= REFETCH_AFTER_MS;
    });
    for (const after of due) fetches.set(after, { atMs: this.lastMs, pagesListed });
    return due;
  }

  private fetch(cached: CachedInode | undefined): void {
    if (!cached || cached.inode.size > SMALL_FILE_BYTES) return;
    for (const extent of cached.inode.extents) if (this.blocks.isWorthLoading(extent)) this.blocks.prefetch(extent);
  }
}
