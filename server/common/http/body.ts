// A request's body, which is asked for only once the request has been admitted.

import type { IncomingMessage, ServerResponse } from 'node:http';
import { Refusal } from '../../../core/errors.js';

/** How long the rest of a refused body is read. A client that is still sending would miss the answer to a reset. */
const LINGER_MS = 10_000;

export async function* bodyOf(incoming: IncomingMessage, response: ServerResponse): AsyncGenerator<Buffer> {
  if (incoming.headers.expect?.toLowerCase() === '100-continue') response.writeContinue();
  // A small body has come with the head, and is parsed by now. An iterator would cost more than storing it.
  await Promise.resolve();
  if (incoming.readableLength > 0 && String(incoming.readableLength) === incoming.headers['content-length']) {
    const whole = incoming.read(incoming.readableLength) as Buffer;
    incoming.resume();
    yield whole;
    return;
  }
  try {
    // The connection must outlive a refusal, to carry it.
    yield* incoming.iterator({ destroyOnReturn: false }) as AsyncIterable<Buffer>;
  } catch {
    throw new Refusal('IncompleteBody', 'The connection ended before the body did.', 'EINVAL');
  }
}

export function discardBody(incoming: IncomingMessage): void {
  incoming.resume();
  if (incoming.complete) return;
  const timer = setTimeout(() => incoming.complete || incoming.socket.destroy(), LINGER_MS).unref();
  incoming.once('close', () => clearTimeout(timer));
}
