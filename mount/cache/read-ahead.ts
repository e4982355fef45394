// Guesses what is read next: more of a file that is read in order, the neighbours of small files, and more of a
// directory that is too large to cache.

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

export class NeighbourReadAhead {
  private lastMs = -Infinity;
  private streak = 0;
  /** When each group of a directory was fetched. */
  private readonly fetchedMs = new WeakMap<Lease, Map<number, number>>();

  constructor(
    private readonly cache: MetadataCache,
    private readonly blocks: BlockCache,
  ) {}

  /** The start of this file is being read. */
  noteFirstRead({ inode, lease }: CachedInode): void {
    const nowMs = monotonicMs();
    this.streak = nowMs - this.lastMs < WALK_GAP_MS ? this.streak + 1 : 1;
    this.lastMs = nowMs;
    const number = lease.listing && lease.entry(nameOf(inode.name))?.number;
    if (this.streak < WALK_LENGTH || !number) return;
    const group = Math.floor((number - 1) / GROUP_ENTRIES);
    this.fetchGroup(lease, group, nowMs);
    this.fetchGroup(lease, group + 1, nowMs);
  }

  private fetchGroup(lease: Lease, group: number, nowMs: number): void {
    let groups = this.fetchedMs.get(lease);
    if (!groups) this.fetchedMs.set(lease, (groups = new Map<number, number>()));
    if (nowMs - (groups.get(group) ?? -Infinity) < REFETCH_AFTER_MS) return;
    groups.set(group, nowMs);
    for (const { ino } of lease.listing?.page(group * GROUP_ENTRIES, GROUP_ENTRIES) ?? []) {
      const inode = this.cache.peek(ino)?.inode;
      if (!inode || inode.size > SMALL_FILE_BYTES) continue;
      for (const extent of inode.extents) if (this.blocks.isWorthLoading(extent)) this.blocks.prefetch(extent);
    }
  }
}

const PAGE_WALK = { rememberedMisses: 32, missesInPage: 4 };

/** Notices when lookups keep missing in one page of a directory whose entries the cache could not keep. */
export class PageWalks {
  private readonly missedPages = new WeakMap<Lease, number[]>();

  constructor(private readonly pageEntries: number) {}

  /** The entry number after which a page is worth listing, if one is. */
  noteMiss(lease: Lease, entryNumber: number): number | undefined {
    if (!lease.hasShed || entryNumber === 0) return undefined;
    const page = Math.floor((entryNumber - 1) / this.pageEntries);
    const missed = [page, ...(this.missedPages.get(lease) ?? [])].slice(0, PAGE_WALK.rememberedMisses);
    const others = missed.filter((other) => other !== page);
    const isWalked = missed.length - others.length >= PAGE_WALK.missesInPage;
    this.missedPages.set(lease, isWalked ? others : missed);
    return isWalked ? page * this.pageEntries : undefined;
  }
}
