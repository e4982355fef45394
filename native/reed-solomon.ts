/**
 * A systematic Reed-Solomon code: the first shards are the data, and any `dataShards` of all the shards give back the
 * others. The parity rows form the Cauchy matrix 1 / (row XOR column), which is part of the stored format.
 */
import { multiplyShards } from './index.js';

/** Each shard needs an element of the field to itself. */
const MAX_SHARDS = 256;
const POLYNOMIAL = 0x11d;

const POWERS = new Uint8Array(255);
const LOGARITHMS = new Uint8Array(256);
for (let exponent = 0, power = 1; exponent < 255; exponent++) {
  POWERS[exponent] = power;
  LOGARITHMS[power] = exponent;
  power = (power << 1) ^ (power & 0x80 ? POLYNOMIAL : 0);
}

function times(a: number, b: number): number {
  return a && b && (POWERS[((LOGARITHMS[a] ?? 0) + (LOGARITHMS[b] ?? 0)) % 255] ?? 0);
}

function inverseOf(a: number): number {
  return POWERS[(255 - (LOGARITHMS[a] ?? 0)) % 255] ?? 0;
}

export class TooFewShardsError extends Error {}

/** Equally long pieces of shards, by the shards' numbers. */
export type Pieces = ReadonlyMap<number, Uint8Array>;

export class ReedSolomon {
  constructor(
    readonly dataShards: number,
    readonly parityShards: number,
    /** One of `galoisKernels()`. The fastest is the default. */
    private readonly kernel?: string,
  ) {
    const isCount = (count: number): boolean => Number.isInteger(count) && count >= 1;
    if (!isCount(dataShards) || !isCount(parityShards) || dataShards + parityShards > MAX_SHARDS) {
      throw new RangeError(`a code has at least 1+1 and at most ${MAX_SHARDS} shards, not ${this.toString()}`);
    }
  }

  toString(): string {
    return `${this.dataShards}+${this.parityShards}`;
  }

  /** Fills the parity shards, which follow the data shards. */
  encode(shards: readonly Uint8Array[]): Promise<void> {
    const numbered = [...shards.entries()];
    return this.reconstruct(new Map(numbered.slice(0, this.dataShards)), new Map(numbered.slice(this.dataShards)));
  }

  /** Fills the `wanted` pieces from the `known` ones, in a single pass. */
  async reconstruct(known: Pieces, wanted: Pieces): Promise<void> {
    if (known.size < this.dataShards) {
      throw new TooFewShardsError(`a ${this.toString()} code needs ${this.dataShards} shards, and has ${known.size}`);
    }
    const sources = [...known].slice(0, this.dataShards);
    const shards = sources.map(([shard]) => shard);
    const matrix = Uint8Array.from([...wanted.keys()].flatMap((shard) => this.rowFor(shard, shards)));
    const inputs = sources.map(([, piece]) => piece);
    await multiplyShards(matrix, inputs, [...wanted.values()], this.kernel);
  }

  /**
   * The factors that give one shard from the sources. Shard s, times its weight, is the value at s of one polynomial
   * of degree below `dataShards`, so Lagrange's formula does what inverting a matrix would.
   */
  private rowFor(target: number, sources: readonly number[]): number[] {
    const scale = inverseOf(this.weightOf(target));
    return sources.map((source) => {
      let factor = times(scale, this.weightOf(source));
      for (const other of sources) {
        if (other !== source) factor = times(factor, times(target ^ other, inverseOf(source ^ other)));
      }
      return factor;
    });
  }

  private weightOf(shard: number): number {
    let weight = 1;
    for (let data = 0; data < this.dataShards; data++) if (data !== shard) weight = times(weight, shard ^ data);
    return weight;
  }
}
