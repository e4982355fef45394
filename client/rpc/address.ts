import { OperatorError } from '../../core/errors.js';

/** An address names a role's HTTP port. Its gRPC port is this much higher. */
export const GRPC_PORT_OFFSET = 10_000;
export const MAX_HTTP_PORT = 65_535 - GRPC_PORT_OFFSET;

export interface Endpoint {
  readonly host: string;
  readonly port: number;
}

/** Reads `host:port`, or `[::1]:port`. */
export function parseAddress(address: string): Endpoint {
  const match = /^(?:\[([0-9a-f:.]+)\]|([\w.-]+)):(\d{1,5})$/i.exec(address);
  const host = match?.[1] ?? match?.[2];
  const port = Number(match?.[3]);
  if (host === undefined || port < 1 || port > MAX_HTTP_PORT) {
    throw new OperatorError(
      `${JSON.stringify(address)} is not an address: write HOST:PORT, with a port from 1 to ${MAX_HTTP_PORT}`,
    );
  }
  return { host, port };
}

export function formatAddress(host: string, port: number): string {
  return host.includes(':') ? `[${host}]:${port}` : `${host}:${port}`;
}

export function grpcAddressOf(address: string): string {
  const { host, port } = parseAddress(address);
  return formatAddress(host, port + GRPC_PORT_OFFSET);
}
