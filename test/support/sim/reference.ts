// A file system as plainly as it can be written, to compare the real one with. It shares no code with it.

import { createHash } from 'node:crypto';
import { S_IFDIR, S_IFLNK, S_IFREG, type SimMount } from './sim-mount.js';

export class Node {
  data = Buffer.alloc(0);
  readonly children = new Map<string, Node>();
  readonly xattrs = new Map<string, string>();
  links = 1;

  constructor(public mode: number) {}

  get isDirectory() {
    return (this.mode & 0o170000) === S_IFDIR;
  }

  get isFile() {
    return (this.mode & 0o170000) === S_IFREG;
  }

  resize(size: number) {
    this.data = Buffer.concat([this.data], size).fill(0, Math.min(size, this.data.length));
  }

  write(offset: number, bytes: Buffer) {
    this.resize(Math.max(this.data.length, offset + bytes.length));
    bytes.copy(this.data, offset);
  }

  holds(other: Node): boolean {
    return this === other || [...this.children.values()].some((child) => child.holds(other));
  }
}

function fail(code: string): never {
  throw Object.assign(new Error(code), { code });
}

export class Reference {
  readonly root = new Node(S_IFDIR | 0o755);

  /** Every path, the root's (which is empty) first. */
  paths(node = this.root, path = ''): [string, Node][] {
    return [[path, node], ...[...node.children].flatMap(([name, child]) => this.paths(child, `${path}/${name}`))];
  }

  find(path: string) {
    return this.paths().find(([known]) => known === path)?.[1];
  }

  add(path: string, node: Node) {
    const [directory, name] = this.locate(path);
    if (directory.children.has(name)) fail('EEXIST');
    directory.children.set(name, node);
    return node;
  }

  remove(path: string, asDirectory: boolean) {
    const [directory, name] = this.locate(path);
    const node = directory.children.get(name) ?? fail('ENOENT');
    if (node.isDirectory !== asDirectory) fail(asDirectory ? 'ENOTDIR' : 'EISDIR');
    if (node.children.size > 0) fail('ENOTEMPTY');
    directory.children.delete(name);
    node.links--;
  }

  rename(from: string, to: string, how: string) {
    const [[oldDirectory, oldName], [newDirectory, newName]] = [this.locate(from), this.locate(to)];
    const source = oldDirectory.children.get(oldName) ?? fail('ENOENT');
    const target = newDirectory.children.get(newName);
    if (how === 'exchange' && !target) fail('ENOENT');
    if (how === 'no-replace' && target) fail('EEXIST');
    if (source === target) return;
    if (source.holds(newDirectory) || (how === 'exchange' && target!.holds(oldDirectory))) fail('EINVAL');
    if (how === 'exchange') {
      oldDirectory.children.set(oldName, target!);
    } else {
      if (target) this.remove(to, source.isDirectory);
      oldDirectory.children.delete(oldName);
    }
    newDirectory.children.set(newName, source);
  }

  snapshot() {
    return Object.fromEntries(
      this.paths().map(([path, node]) => {
        const nlink = node.isDirectory
          ? 2 + [...node.children.values()].filter((c) => c.isDirectory).length
          : node.links;
        return [path, describe(node.mode, nlink, node.data, [...node.xattrs])];
      }),
    );
  }

  private locate(path: string): [Node, string] {
    const slash = path.lastIndexOf('/');
    return [this.find(path.slice(0, slash))!, path.slice(slash + 1)];
  }
}

function describe(mode: number, nlink: number, data: Buffer, xattrs: string[][]) {
  const digest = createHash('md5').update(data).digest('hex');
  return `mode ${mode.toString(8)}, ${nlink} links, ${data.length} bytes ${digest}, xattrs ${xattrs.sort()}`;
}

/** What a mount shows under `base`, in the form of {@link Reference.snapshot}. */
export async function snapshotOf(mount: SimMount, base: string, path = '', into = {}) {
  const { ino, mode, nlink } = await mount.stat(base + path);
  const type = mode & 0o170000;
  let data: Buffer = Buffer.alloc(0);
  if (type === S_IFREG) data = await mount.readFile(base + path);
  if (type === S_IFLNK) data = await mount.fs.readlink(ino);
  const xattrs: string[][] = [];
  for (const name of await mount.fs.listxattr(ino)) xattrs.push([name, String(await mount.fs.getxattr(ino, name))]);
  into[path] = describe(mode, nlink, data, xattrs);
  if (type === S_IFDIR)
    for (const name of await mount.list(base + path)) await snapshotOf(mount, base, `${path}/${name}`, into);
  return into;
}
