// What the filer does for each request by path.

import { FsError } from '../../core/errors.js';
import { ROOT_INO } from '../../core/namespace/inodes.js';
import type { Inode } from '../../proto/generated/namespace.js';
import type { PathRequest, PutFile } from '../../proto/generated/paths.js';
import type { Answer, Exchange } from './exchange.js';
import type { Namespace } from './namespace/namespace.js';
import { checkDirectory, makeDirectories, namesOf, putFile, walk } from './namespace/paths.js';
import { factsOf } from './namespace/reads.js';

export function servePath(exchange: Exchange, { path, action }: PathRequest): void {
  const names = namesOf(path);
  switch (action?.$case) {
    case 'stat':
      return exchange.read((namespace) => stat(namespace, names));
    case 'nearestDirectory':
      return exchange.read((namespace) => nearestDirectory(namespace, names));
    case 'makeDirectories':
      return exchange.change(async (namespace) =>
        placed(await makeDirectories(namespace, await namespace.existing(ROOT_INO), names)),
      );
    case 'putFile':
      return exchange.change((namespace) => put(namespace, names, action.value));
    case undefined:
      throw new FsError('ENOSYS', 'this filer does not know the request');
  }
}

function placed({ ino, dataVersion }: Inode): Answer {
  return { result: { $case: 'placed', value: { ino, dataVersion } } };
}

async function stat(namespace: Namespace, names: Buffer[]): Promise<Answer> {
  const { reached, missing } = await walk(namespace, await namespace.existing(ROOT_INO), names);
  if (missing.length === 0) return { facts: factsOf([reached]) };
  checkDirectory(reached);
  throw new FsError('ENOENT', 'no such file or directory');
}

async function nearestDirectory(namespace: Namespace, names: Buffer[]): Promise<Answer> {
  const { reached } = await walk(namespace, await namespace.existing(ROOT_INO), names.slice(0, -1));
  return { facts: factsOf([checkDirectory(reached)]) };
}

async function put(namespace: Namespace, names: Buffer[], { content, ...file }: PutFile): Promise<Answer> {
  const name = names.at(-1);
  if (!name) throw new FsError('EISDIR', 'the root is a directory');
  const directory = await makeDirectories(namespace, await namespace.existing(ROOT_INO), names.slice(0, -1));
  return placed(await putFile(namespace, directory, name, { ...file, content: content ?? { size: 0, extents: [] } }));
}
