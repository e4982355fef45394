import { FilerClient, type Request, type ServerBatch, type ServerMessage } from '../../proto/generated/filer.js';
import { createRpcClient, fromRpcError, UnavailableError } from '../rpc/rpc-client.js';

export interface StreamEvents {
  received(messages: readonly ServerMessage[]): void;
  /** Called at most once, never from within a call to the stream, and not after `close`. */
  ended(reason: Error): void;
}

/** The client's end of a stream to the filer. */
export interface FilerStream {
  send(requests: Request[]): void;
  close(): void;
}

export type Dialer = (events: StreamEvents) => FilerStream;

/** Each call opens a stream over a new connection, to the next of the addresses. */
export function grpcDialer(filers: readonly string[], secret: string): Dialer {
  let attempts = 0;
  return (events) => {
    const client = createRpcClient(FilerClient, filers[attempts++ % filers.length] ?? '', secret);
    const call = client.session();
    let open = true;
    function close(): void {
      open = false;
      call.cancel();
      client.close();
    }
    function end(reason: Error): void {
      if (!open) return;
      close();
      events.ended(reason);
    }
    call.on('data', ({ messages }: ServerBatch) => open && events.received(messages));
    call.on('error', (error) => end(fromRpcError(error)));
    call.on('end', () => end(new UnavailableError('the filer ended the stream')));
    return { send: (requests) => void call.write({ requests }), close };
  };
}
