/** One process at a time uses a data directory, and only if it knows the directory's format. */
import { closeSync, openSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { tryLock } from '../native/index.js';
import { makeDirectoryDurably, readFileIfPresent, writeFileDurably } from './durable-file.js';
import { messageOf, OperatorError } from './errors.js';

/** Holds one line, as in `sfs volume 1`. */
const MARKER_NAME = 'FORMAT';

export interface DirectoryFormat {
  /** One word for what the directory holds, as in `volume` or `cache`. */
  readonly kind: string;
  readonly version: number;
}

export interface DataDirectory {
  /** Absolute. */
  readonly path: string;
  /** Gives up the lock, as the end of the process also does. */
  release(): void;
}

export class DirectoryInUseError extends OperatorError {}

/** Creates the directory if it is missing, locks it and checks its format. Every failure is an OperatorError. */
export async function openDataDirectory(location: string, format: DirectoryFormat): Promise<DataDirectory> {
  const path = resolve(location);
  let fd: number | undefined;
  function release(): void {
    if (fd !== undefined) closeSync(fd);
    fd = undefined;
  }
  try {
    await makeDirectoryDurably(path);
    // The lock is on the directory itself, so there is no lock file for someone to delete as stale.
    fd = openSync(path, 'r');
    if (!tryLock(fd)) {
      throw new DirectoryInUseError(`${path} is in use by another sfs process: stop it, or choose another directory`);
    }
    await checkMarker(path, format);
    return { path, release };
  } catch (error) {
    release();
    if (error instanceof OperatorError) throw error;
    throw new OperatorError(
      `cannot use ${path} as the ${format.kind} directory (${messageOf(error)}): choose a directory that you can write to`,
      { cause: error },
    );
  }
}

async function checkMarker(path: string, { kind, version }: DirectoryFormat): Promise<void> {
  const markerPath = join(path, MARKER_NAME);
  const marker = await readFileIfPresent(markerPath);
  if (marker === undefined) return writeFileDurably(markerPath, `sfs ${kind} ${version}\n`);
  const [, foundKind, foundVersion] = /^sfs ([\w-]+) (\d+)$/.exec(marker.toString().trim()) ?? [];
  if (foundKind === undefined) {
    throw new OperatorError(`${markerPath} names no format that sfs knows: restore it, or choose another directory`);
  }
  if (foundKind !== kind) {
    throw new OperatorError(`${path} is a ${foundKind} directory, not a ${kind} directory: choose another`);
  }
  if (Number(foundVersion) !== version) {
    throw new OperatorError(
      `${path} has ${kind} format version ${foundVersion}, and this sfs reads version ${version}: use the sfs that wrote it`,
    );
  }
}
