/** The catalog of a master on its own: one small file, replaced whole. */
import { join } from 'node:path';
import { readFileIfPresent, writeFileDurably } from '../../core/durable-file.js';
import { OperatorError } from '../../core/errors.js';
import { crc32c } from '../../native/index.js';
import { MasterRecord } from '../../proto/generated/master.js';
import type { CatalogStore } from './catalog.js';

const MAGIC = 'SFSMASTR';
const VERSION = 1;
const HEADER_BYTES = 16;

export const CATALOG_NAME = 'catalog';

export function catalogFile(directory: string): CatalogStore {
  const path = join(directory, CATALOG_NAME);
  return {
    async load() {
      const bytes = await readFileIfPresent(path);
      return bytes && decodeCatalog(bytes, path);
    },
    save: (record) => writeFileDurably(path, encodeCatalog(record)),
  };
}

export function encodeCatalog(record: MasterRecord): Buffer {
  const body = MasterRecord.encode(record).finish();
  const header = Buffer.alloc(HEADER_BYTES);
  header.write(MAGIC, 'latin1');
  header.writeUInt32LE(VERSION, 8);
  header.writeUInt32LE(crc32c(body), 12);
  return Buffer.concat([header, body]);
}

export function decodeCatalog(bytes: Buffer, path: string): MasterRecord {
  const damaged = new OperatorError(`${path} is damaged: restore it from a backup`);
  if (bytes.length <= HEADER_BYTES || bytes.toString('latin1', 0, MAGIC.length) !== MAGIC) throw damaged;
  const version = bytes.readUInt32LE(8);
  if (version !== VERSION) {
    throw new OperatorError(
      `${path} has catalog format version ${version}, and this sfs reads version ${VERSION}: use the sfs that wrote it`,
    );
  }
  const body = bytes.subarray(HEADER_BYTES);
  if (crc32c(body) !== bytes.readUInt32LE(12)) throw damaged;
  return MasterRecord.decode(body);
}
