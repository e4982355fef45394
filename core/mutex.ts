/** Runs asynchronous work one piece at a time, in the order it came. */
export class Mutex {
  private locked = false;
  private readonly waiters: (() => void)[] = [];

  get idle(): boolean {
    return !this.locked;
  }

  async run<T>(work: () => Promise<T>): Promise<T> {
    if (this.locked) await new Promise<void>((resolve) => this.waiters.push(resolve));
    this.locked = true;
    try {
      return await work();
    } finally {
      const next = this.waiters.shift();
      if (next) next();
      else this.locked = false;
    }
  }
}
