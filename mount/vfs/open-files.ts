// The files that are open on this mount, and their handles.
//
// While a lease covers an open file, the filer settles with this mount before the file can be removed. Before the
// mount lets such a change through, or gives a lease up, it pins its open files at the filer.

import { LRUCache } from 'lru-cache';
import type { FilerSession } from '../../client/metadata/filer-session.js';
import { FsError } from '../../core/errors.js';
import type { Lock } from '../../proto/generated/filer.js';
import type { Inode } from '../../proto/generated/namespace.js';
import type { SequentialReadAhead } from '../cache/read-ahead.js';
import type { FileWriter } from '../writeback/file-writer.js';

export interface OpenFile {
  readonly ino: number;
  readonly writer: FileWriter;
  readonly handles: Set<Handle>;
  /** Handles, and calls that use the file without one. */
  users: number;
}

export interface Handle {
  readonly id: number;
  readonly file: OpenFile;
  readonly writable: boolean;
  /** It can read or map the kernel's pages. */
  readonly usesPages: boolean;
  readAhead: SequentialReadAhead | undefined;
  /** The layout version for which the kernel was told to drop its pages. The handle's first use shows that it has. */
  droppedPagesAt: number | undefined;
  /** One lock of each owner that locked through this handle. */
  lockOwners: Lock[];
  lostLock: boolean;
}

const MAX_LOST_WRITES = 16_384;

export class OpenFiles {
  /**
   * Why a closed file's last writes were dropped, until an fsync has reported it or the file is emptied. An NFS server
   * ignores what close returns, and takes a later fsync, on a new handle, for its client's COMMIT.
   */
  readonly lostWrites = new LRUCache<number, Error>({ maxSize: MAX_LOST_WRITES, sizeCalculation: () => 1 });
  private readonly files = new Map<number, OpenFile>();
  private readonly handles = new Map<number, Handle>();
  private readonly unpinned = new Set<number>();
  private lastHandle = 0;

  constructor(
    private readonly session: FilerSession,
    private readonly newWriter: (inode: Inode) => FileWriter,
  ) {}

  all(): OpenFile[] {
    return [...this.files.values()];
  }

  get(ino: number): OpenFile | undefined {
    return this.files.get(ino);
  }

  isOpen(ino: number): boolean {
    return this.files.has(ino);
  }

  handle(id: number): Handle {
    const handle = this.handles.get(id);
    if (!handle) throw new FsError('EBADF');
    return handle;
  }

  /** Pair with {@link leave}. */
  enter(inode: Inode): OpenFile {
    const { ino } = inode;
    let file = this.files.get(ino);
    if (!file) {
      file = { ino, writer: this.newWriter(inode), handles: new Set(), users: 0 };
      this.files.set(ino, file);
      this.unpinned.add(ino);
    }
    file.users++;
    return file;
  }

  leave(file: OpenFile): void {
    file.users--;
    this.forgetIfUnused(file);
  }

  /** A file whose data could not be committed stays until it has been. */
  forgetIfUnused(file: OpenFile): void {
    if (file.users > 0 || !file.writer.idle || this.files.get(file.ino) !== file) return;
    this.files.delete(file.ino);
    if (!this.unpinned.delete(file.ino)) this.session.tell({ $case: 'unpin', value: { inos: [file.ino] } });
  }

  addHandle(file: OpenFile, writable: boolean, usesPages: boolean): Handle {
    const id = ++this.lastHandle;
    const handle = {
      id,
      file,
      writable,
      usesPages,
      readAhead: undefined,
      droppedPagesAt: undefined,
      lockOwners: [],
      lostLock: false,
    };
    this.handles.set(id, handle);
    file.handles.add(handle);
    return handle;
  }

  removeHandle(handle: Handle): void {
    this.handles.delete(handle.id);
    handle.file.handles.delete(handle);
  }

  pinAll(): void {
    if (this.unpinned.size === 0) return;
    this.session.tell({ $case: 'pin', value: { inos: [...this.unpinned] } });
    this.unpinned.clear();
  }

  /** For a hello, which replaces the filer's list. */
  claimAll(): number[] {
    this.unpinned.clear();
    return [...this.files.keys()];
  }
}
