import { LRUCache } from 'lru-cache';

const MAX_FILES = 131_072;

/** The layout version of each file that the kernel's cached pages are known to match. When in doubt, they are dropped. */
export class PageVersions {
  private readonly versions = new LRUCache<number, number>({ maxSize: MAX_FILES, sizeCalculation: () => 1 });

  match(ino: number, layoutVersion: number): boolean {
    return this.versions.get(ino) === layoutVersion;
  }

  set(ino: number, layoutVersion: number): void {
    this.versions.set(ino, layoutVersion);
  }

  /** This mount's own write went through the pages, so they match its result if they matched what it started from. */
  advance(ino: number, from: number | undefined, to: number): void {
    if (from !== undefined && this.versions.peek(ino) === from) this.versions.set(ino, to);
  }

  forget(ino: number): void {
    this.versions.delete(ino);
  }
}
