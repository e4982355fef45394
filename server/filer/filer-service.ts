// The filer's gRPC face.

import { once } from 'node:events';
import type { ServerDuplexStream, ServerWritableStream } from '@grpc/grpc-js';
import type {
  ChangeBatch,
  ClientBatch,
  FilerServer,
  ServerBatch,
  ServerMessage,
  WatchRequest,
} from '../../proto/generated/filer.js';
import { toRpcStatus } from '../common/rpc-handlers.js';
import type { Filer } from './filer.js';

/** An inode with its xattrs can take 1 MiB. */
const MAX_BATCH_MESSAGES = 32;

export function filerService(filer: Filer): FilerServer {
  return {
    session: (call) => serveSession(filer, call),
    watch: (call) => {
      watch(filer, call).catch((error: unknown) => call.emit('error', toRpcStatus(error)));
    },
  };
}

function serveSession(filer: Filer, call: ServerDuplexStream<ClientBatch, ServerBatch>): void {
  const stream = filer.connect({
    send: (messages) => batchesOf(messages).forEach((batch) => call.write(batch)),
    close: (reason) => void call.emit('error', toRpcStatus(reason)),
  });
  call.on('data', ({ requests }: ClientBatch) => stream.receive(requests));
  call.on('end', () => call.end());
  for (const event of ['end', 'close', 'cancelled', 'error']) call.on(event, () => stream.ended());
}

/** A page of a listing or of extents may be large, so it ends its batch, which then stays below the message limit. */
function batchesOf(all: ServerMessage[]): ServerBatch[] {
  const batches: ServerBatch[] = [];
  let messages: ServerMessage[] | undefined;
  for (const message of all) {
    if (!messages) batches.push({ messages: (messages = []) });
    messages.push(message);
    const reply = message.body?.$case === 'reply' ? message.body.value : undefined;
    if (reply?.facts?.page || reply?.result?.$case === 'extents' || messages.length === MAX_BATCH_MESSAGES)
      messages = undefined;
  }
  return batches;
}

async function watch(filer: Filer, call: ServerWritableStream<WatchRequest, ChangeBatch>): Promise<void> {
  const cancelled = new AbortController();
  call.on('cancelled', () => cancelled.abort());
  for await (const batch of filer.changes.follow(call.request.afterPosition, cancelled.signal)) {
    if (!call.write(batch)) await once(call, 'drain', { signal: cancelled.signal });
  }
}
