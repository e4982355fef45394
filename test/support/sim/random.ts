/** A seeded generator (mulberry32), so that a seed replays a failure. */
export class Random {
  constructor(private state: number) {}

  next() {
    this.state = (this.state + 0x6d2b79f5) | 0;
    let mixed = Math.imul(this.state ^ (this.state >>> 15), 1 | this.state);
    mixed = (mixed + Math.imul(mixed ^ (mixed >>> 7), 61 | mixed)) ^ mixed;
    return ((mixed ^ (mixed >>> 14)) >>> 0) / 2 ** 32;
  }

  below(bound: number) {
    return Math.floor(this.next() * bound);
  }

  chance(probability: number) {
    return this.next() < probability;
  }

  pick<T>(items: readonly T[]) {
    return items[this.below(items.length)];
  }

  shuffled<T>(items: readonly T[]) {
    const left = [...items];
    return items.map(() => left.splice(this.below(left.length), 1)[0]!);
  }

  /** Mostly small, now and then up to `bound`. */
  skewed(bound: number) {
    return Math.floor(this.next() ** 4 * bound);
  }

  /** Never holds a zero, so that data cannot pass for a hole. */
  bytes(length: number) {
    return Buffer.alloc(length, Buffer.from(Array.from({ length: 13 }, () => 1 + this.below(255))));
  }
}
