// Small text files that users write, however their editors save them.

import { closeSync, openSync, readSync } from 'node:fs';

/** Editors on Windows save UTF-16, with or without a byte-order mark. */
export function decodeText(bytes: Buffer): string {
  const isBigEndian = bytes[0] === 0 || (bytes[0] === 0xfe && bytes[1] === 0xff);
  const isLittleEndian = bytes[1] === 0 || (bytes[0] === 0xff && bytes[1] === 0xfe);
  return new TextDecoder(isBigEndian ? 'utf-16be' : isLittleEndian ? 'utf-16le' : 'utf-8').decode(bytes);
}

/** The file may be a pipe, as in `--secret-file <(pass sfs)`, or a device that never ends. */
export function readAtMost(file: string, limitBytes: number): Buffer {
  const buffer = Buffer.alloc(limitBytes);
  const fd = openSync(file, 'r');
  try {
    let length = 0;
    for (let count = 1; count > 0; length += count) count = readSync(fd, buffer, length, limitBytes - length, null);
    return buffer.subarray(0, length);
  } finally {
    closeSync(fd);
  }
}
