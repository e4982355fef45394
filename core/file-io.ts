import type { FileHandle } from 'node:fs/promises';
import { readCached } from '../native/index.js';

/** Bytes at positions: a volume's file, or anything that can stand in for one. */
export interface ByteSource {
  /** Fills `into`, or fails. Returns no promise when it could do so at once. */
  read(into: Buffer, position: number): Promise<void> | undefined;
}

/** What the page cache holds is read on the spot, which saves two thread switches. Only the rest waits for a thread. */
export function fileSource(file: FileHandle): ByteSource {
  return {
    read(into, position) {
      const cachedBytes = into.length === 0 ? 0 : readCached(file.fd, into, position);
      return cachedBytes === into.length ? undefined : readRest(file, into, position, cachedBytes);
    },
  };
}

async function readRest(file: FileHandle, into: Buffer, position: number, filledBytes: number): Promise<void> {
  while (filledBytes < into.length) {
    const { bytesRead } = await file.read(into, filledBytes, into.length - filledBytes, position + filledBytes);
    if (bytesRead === 0) throw new Error(`the file ends before byte ${position + into.length}`);
    filledBytes += bytesRead;
  }
}

/** A write that meets a full disk stops short without an error, and only the next one names the cause. */
export async function writeFully(file: FileHandle, pieces: Buffer[], position: number): Promise<void> {
  while (pieces.length > 0) {
    let { bytesWritten } = await file.writev(pieces, position);
    position += bytesWritten;
    const unwritten: Buffer[] = [];
    for (const piece of pieces) {
      if (bytesWritten < piece.length) unwritten.push(piece.subarray(bytesWritten));
      bytesWritten = Math.max(0, bytesWritten - piece.length);
    }
    pieces = unwritten;
  }
}

/** Bytes that lie in numbered parts of one size. A read settles only once no part is still being read into. */
export function splitSource(
  partBytes: number,
  readPart: (part: number, into: Buffer, offset: number) => Promise<void>,
): ByteSource {
  return {
    async read(into, position) {
      for (let at = 0; at < into.length;) {
        const offset = (position + at) % partBytes;
        const part = Math.floor((position + at) / partBytes);
        await readPart(part, into.subarray(at, (at += partBytes - offset)), offset);
      }
    },
  };
}
