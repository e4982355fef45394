import { connect, type Socket } from 'node:net';
import { connect as connectTls } from 'node:tls';
import type { Endpoint } from '../rpc/address.js';
import { clientOptions, tlsFor } from '../rpc/tls.js';
import type { SocketReader } from './socket-reader.js';

/** What is written before a TLS server has proved itself is held back, and dropped if it does not. */
export function connectBulk({ host, port }: Endpoint, secret: string, reader: SocketReader): Socket {
  const tls = tlsFor(secret);
  if (!tls) return connect({ host, port, noDelay: true, onread: reader.onread });
  return reader.follow(connectTls({ host, port, ...clientOptions(tls, host) }).setNoDelay());
}
