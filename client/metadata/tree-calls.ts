// The filer's requests about trees, typed.

import { FsError } from '../../core/errors.js';
import type { Inode } from '../../proto/generated/namespace.js';
import type { TreeReply, TreeRequest, TreeRoot } from '../../proto/generated/trees.js';
import type { FilerSession } from './filer-session.js';
import { resultOf } from './protocol.js';

type ByCase<Union extends { $case: string; value: unknown }> = { [One in Union as One['$case']]: One['value'] };
type Requests = ByCase<NonNullable<TreeRequest['action']>>;
type Results = ByCase<NonNullable<TreeReply['result']>>;

const PAGE_ENTRIES = 1024;

export async function callTree<Case extends keyof Requests>(
  session: FilerSession,
  $case: Case,
  value: Requests[Case],
  root?: TreeRoot,
): Promise<Results[Case]> {
  const action = { $case, value } as TreeRequest['action'];
  const { result } = resultOf(await session.call({ $case: 'tree', value: { root, action } }), 'tree');
  if (result?.$case !== $case) throw new FsError('EIO', `the filer's reply holds no ${$case}`);
  return result.value as Results[Case];
}

/** A directory's entries in the order of their keys, a page at a time. */
export async function* scanDirectory(session: FilerSession, directory: number): AsyncGenerator<Inode[]> {
  for (let fromKey: Buffer | undefined = Buffer.alloc(0); fromKey;) {
    const page: Results['scan'] = await callTree(session, 'scan', { directory, fromKey, limit: PAGE_ENTRIES });
    yield page.inodes;
    fromKey = page.nextKey;
  }
}
