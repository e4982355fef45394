// The flags that several commands share, so that each is spelled and explained once.

import { resolve } from 'node:path';
import { InvalidArgumentError, Option } from 'commander';
import { GiB, MiB } from '../core/units.js';
import { parseAddresses, parsePort, parseSize, sizeBetween } from './values.js';

export const DEFAULT_HOST = '127.0.0.1';
export const DEFAULT_PORTS = { master: 9333, volume: 8080, filer: 8888 };
const LOG_LEVELS = ['trace', 'debug', 'info', 'warn', 'error', 'silent'] as const;

export interface CommonFlags {
  readonly secretFile?: string;
  readonly logLevel: (typeof LOG_LEVELS)[number];
}

/** Absolute, because long-running commands leave their working directory. An unset shell variable is no path. */
export function parsePath(text: string): string {
  if (text === '') throw new InvalidArgumentError('Give a path.');
  return resolve(text);
}

export function pathOption(flags: string, description: string): Option {
  return new Option(flags, description).argParser(parsePath);
}

export function sizeOption(flags: string, description: string, preset: string, parse = parseSize): Option {
  return new Option(`${flags} <size>`, description).argParser(parse).default(parse(preset), preset);
}

export function portOption(flag: string, role: keyof typeof DEFAULT_PORTS): Option {
  return new Option(`${flag} <port>`, `the ${role}'s HTTP port; gRPC takes it plus 10000; 0 picks a free pair`)
    .argParser(parsePort)
    .default(DEFAULT_PORTS[role]);
}

export function addressOption(role: 'master' | 'filer', description = `the ${role} to connect to`): Option {
  return new Option(`--${role} <host:port,...>`, description).argParser(parseAddresses);
}

export function dataDirOption(): Option {
  return pathOption('--data-dir <dir>', 'where the data lives; made if missing').makeOptionMandatory();
}

export function hostOption(): Option {
  return new Option('--host <address>', 'the address to listen on').default(DEFAULT_HOST);
}

export function volumeSizeOption(): Option {
  return sizeOption(
    '--volume-size',
    'a volume file takes no more blobs past this size',
    '1GiB',
    sizeBetween(MiB, 30 * GiB),
  );
}

export function maxSizeOption(): Option {
  return new Option('--max-size <size>', 'store at most this much (default: what the disk has free)').argParser(
    sizeBetween(MiB),
  );
}

export function secretFileOption(): Option {
  return pathOption('--secret-file <file>', 'read the cluster secret from this file rather than from SFS_SECRET');
}

export function logLevelOption(): Option {
  return new Option('--log-level <level>', 'how much to log to stderr').choices(LOG_LEVELS).default('info');
}

export function jsonOption(): Option {
  return new Option('--json', 'print JSON');
}
