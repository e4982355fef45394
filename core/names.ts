/**
 * A file name, xattr name or path as a byte string: one character a byte (latin1). Names need not be UTF-8, and this
 * form keeps every byte while it still compares, sorts and keys a Map cheaply.
 */
export type Name = string;

export const MAX_NAME_BYTES = 255;

export function nameOf(bytes: Buffer): Name {
  return bytes.toString('latin1');
}

export function bytesOf(name: Name): Buffer {
  return Buffer.from(name, 'latin1');
}

export function nameFromText(text: string): Name {
  return nameOf(Buffer.from(text));
}

/** For people to read. Bytes that are not UTF-8 do not survive. */
export function textOf(name: Name): string {
  return bytesOf(name).toString();
}
