/** Keys are byte strings, one character a byte, and sort as their bytes do. */
export type Key = string;

export interface KeyRange {
  readonly from: Key;
  /** Exclusive. */
  readonly to: Key;
  readonly limit: number;
}

/** A value of undefined deletes the key. */
export type Batch = readonly (readonly [Key, Uint8Array | undefined])[];

/** An ordered key-value store with one writer. */
export interface KeyValueStore {
  get(key: Key): Promise<Uint8Array | undefined>;
  /** Offered by a store that can answer without waiting. */
  getSync?(key: Key): Uint8Array | undefined;
  range(range: KeyRange): Promise<[Key, Uint8Array][]>;
  /** Atomic, and on disk when it resolves. */
  write(batch: Batch): Promise<void>;
  close(): Promise<void>;
}
