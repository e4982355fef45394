import type { Inode } from '../../proto/generated/namespace.js';
import type { Pair, Tree } from './tree.js';

/** Reads two files of one size side by side, up to their first difference. */
export async function haveSameBytes(trees: Pair<Tree>, [a, b]: Pair<Inode>, signal?: AbortSignal): Promise<boolean> {
  const readers = [trees[0].client.reader.read(a), trees[1].client.reader.read(b)] as const;
  try {
    for (;;) {
      signal?.throwIfAborted();
      // Both readers cut their pieces at the same offsets, as that depends only on the size.
      const [one, other] = await Promise.all([readers[0].next(), readers[1].next()]);
      if (one.done || other.done) return one.done === other.done;
      if (!one.value.equals(other.value)) return false;
    }
  } finally {
    await Promise.allSettled(readers.map((reader) => reader.return(undefined)));
  }
}
