import { randomBytes } from 'node:crypto';
import { OperatorError } from '../../core/errors.js';

/** A prime, so that no two neighbours are alike. */
const STARTS = 1_000_003;

/** Numbered contents that do not compress, at no cost: each is another stretch of the same random bytes. */
export class Samples {
  private readonly noise: Buffer;

  constructor(readonly sizeBytes: number) {
    this.noise = randomBytes(STARTS + sizeBytes);
  }

  at(index: number): Buffer {
    const start = (index * 97) % STARTS;
    return this.noise.subarray(start, start + this.sizeBytes);
  }

  check(index: number, read: Buffer, source: string): void {
    if (!read.equals(this.at(index))) throw new OperatorError(`${source} does not read back as it was written`);
  }
}
