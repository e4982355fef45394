// Streams between clients and the filer: in order, encoded as on the wire, delayed, and open to cuts and partitions.

import { ClientBatch, ServerBatch } from '../../../proto/generated/filer.js';

/** Delivers in order. While `passable` is false it holds everything, as TCP would. */
class Pipe {
  private readonly queue: (() => void)[] = [];

  constructor(
    private readonly delayMs: () => number,
    private readonly passable: () => boolean,
  ) {}

  send(deliver: () => void) {
    if (this.queue.push(deliver) === 1) setTimeout(() => this.next(), this.delayMs());
  }

  private next() {
    if (!this.passable()) return void setTimeout(() => this.next(), 500);
    this.queue[0]();
    this.queue.shift();
    if (this.queue.length > 0) setTimeout(() => this.next(), this.delayMs());
  }
}

/** One client's way to the filer. */
export class Line {
  partitioned = false;
  /** Every request that was sent, by kind. */
  readonly sent: any[] = [];
  /** Return true to cut the stream instead of delivering these messages. */
  cutsBefore: (messages: any[]) => boolean = () => false;
  /** Ends the current stream, dropping what is on its way. */
  cut = () => {};

  constructor(
    private readonly filer: () => any,
    private readonly delayMs: () => number,
  ) {}

  readonly dial = (events) => {
    const [up, down] = [0, 1].map(() => new Pipe(this.delayMs, () => !this.partitioned));
    let clientOpen = true;
    let wireOpen = true;
    const end = (reason: Error) =>
      down.send(() => {
        if (clientOpen) events.ended(reason);
        clientOpen = false;
      });
    const stream = this.filer()?.connect({
      send: (messages) => {
        const bytes = ServerBatch.encode({ messages }).finish();
        down.send(() => {
          if (wireOpen && this.cutsBefore(messages)) cut();
          if (clientOpen && wireOpen) events.received(ServerBatch.decode(bytes).messages);
        });
      },
      close: end,
    });
    const cut = () => {
      wireOpen = false;
      up.send(() => stream?.ended());
      end(new Error('connection reset'));
    };
    this.cut = cut;
    if (!stream) end(new Error('connection refused'));
    return {
      send: (requests) => {
        this.sent.push(...requests.map(({ body }) => body));
        const bytes = ClientBatch.encode({ requests }).finish();
        up.send(() => wireOpen && stream?.receive(ClientBatch.decode(bytes).requests));
      },
      close: () => {
        clientOpen = false;
        up.send(() => stream?.ended());
      },
    };
  };
}
