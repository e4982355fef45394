// A multipart/form-data body as S3 reads it: fields, then a file that streams. What follows the file is ignored.

import { Readable } from 'node:stream';
import { Busboy, type BusboyInstance } from '@fastify/busboy';
import { messageOf } from '../../../core/errors.js';
import { nameFromText, type Name } from '../../../core/names.js';
import { KiB } from '../../../core/units.js';
import { S3Error } from '../errors.js';

const MAX_FIELD_BYTES = 64 * KiB;
/** Allows for what is read of the file before its header is seen. */
const MAX_BYTES_BESIDE_FILE = 1024 * KiB;

export interface Form {
  /** By lower-case name. */
  readonly fields: Map<string, Name>;
  readonly fileName: Name;
  /** Ends only once the whole form has been seen to be well formed. */
  readonly file: AsyncIterable<Buffer>;
}

function malformed(cause: unknown): S3Error {
  if (cause instanceof S3Error) return cause;
  return new S3Error('MalformedPOSTRequest', `The body is not well-formed multipart/form-data: ${messageOf(cause)}`);
}

function tooLarge(): S3Error {
  return new S3Error('MaxPostPreDataLengthExceededError', `A form's fields are limited to ${MAX_FIELD_BYTES} bytes.`);
}

function createParser(contentType: string): BusboyInstance {
  try {
    if (!/^multipart\/form-data/i.test(contentType)) throw new Error('its Content-Type says otherwise');
    const isPartAFile = (name?: string): boolean => name?.toLowerCase() === 'file';
    const limits = { fieldSize: MAX_FIELD_BYTES, files: 1 };
    return new Busboy({ headers: { 'content-type': contentType }, isPartAFile, limits });
  } catch (error) {
    throw malformed(error);
  }
}

/** Reads no further once `use` has settled. */
export async function withForm<T>(
  body: AsyncIterable<Buffer>,
  contentType: string,
  use: (form: Form) => Promise<T>,
): Promise<T> {
  const parser = createParser(contentType);
  const source = Readable.from(body, { objectMode: false });
  const fields = new Map<string, Name>();
  let file: (Readable & { bytesRead: number }) | undefined;
  let [fieldBytes, bodyBytes] = [0, 0];
  const finished = new Promise<void>((resolve, reject) => {
    function fail(cause: unknown): void {
      reject(malformed(cause));
      file?.destroy(malformed(cause));
    }
    source.on('error', fail).on('data', ({ length }: Buffer) => {
      if ((bodyBytes += length) - (file?.bytesRead ?? 0) > MAX_BYTES_BESIDE_FILE) fail(tooLarge());
    });
    parser.on('error', fail).on('finish', resolve);
    parser.on('filesLimit', () => fail(new S3Error('IncorrectNumberOfFilesInPostRequest', 'A form holds one file.')));
    parser.on('field', (name: string | undefined, value) => {
      if (file || name === undefined) return;
      if ((fieldBytes += name.length + value.length) > MAX_FIELD_BYTES) fail(tooLarge());
      else fields.set(nameFromText(name.toLowerCase()), nameFromText(value));
    });
  });
  const form = new Promise<Form>((resolve, reject) => {
    parser.on('file', (_, stream, fileName: string | undefined) => {
      file = stream.on('error', () => {});
      resolve({ fields, fileName: nameFromText(fileName ?? ''), file: untilFinished(stream, finished) });
    });
    finished.then(() => reject(new S3Error('IncorrectNumberOfFilesInPostRequest', 'The form has no file.')), reject);
  });
  source.pipe(parser);
  try {
    return await use(await form);
  } finally {
    source.destroy();
  }
}

async function* untilFinished(file: Readable, finished: Promise<void>): AsyncGenerator<Buffer> {
  try {
    yield* file as AsyncIterable<Buffer>;
  } catch (error) {
    throw malformed(error);
  }
  await finished;
}
