/** Tells one process on this machine that a path leads to the very file that another has open. */
import { readFileSync } from 'node:fs';
import type { FileHandle } from 'node:fs/promises';

let bootId: string | undefined;

/** The same for all processes under one running kernel, and for no other. Empty where /proc does not say. */
export function thisBoot(): string {
  try {
    return (bootId ??= readFileSync('/proc/sys/kernel/random/boot_id', 'utf8').trim());
  } catch {
    return (bootId = '');
  }
}

export async function identityOf(file: FileHandle): Promise<string> {
  const { dev, ino, birthtimeNs } = await file.stat({ bigint: true });
  return `${dev}:${ino}:${birthtimeNs}`;
}
