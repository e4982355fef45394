import assert from 'node:assert/strict';
import { mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { noEffects } from '../../core/namespace/effects.js';
import { Journal } from '../../mount/writeback/journal.js';
import { Mutation } from '../../proto/generated/namespace.js';

describe('the journal', () => {
  let directory: string;
  let warnings: any[];
  const open = (capBytes = 1 << 20) =>
    new Journal(directory, capBytes, { warn: (fields) => warnings.push(fields) } as any);
  const dataOf = (key: number) => Buffer.from(`data of ${key}`);
  const segments = () =>
    readdirSync(directory)
      .filter((name) => name.endsWith('.log'))
      .map((name) => join(directory, name));

  /** Returns the journal's size after each record. */
  function fill(journal: Journal, count: number) {
    return Array.from({ length: count }, () => {
      const key = journal.lastSequence + 1;
      const mutation = Mutation.create({
        change: { $case: 'write', value: { ino: 2, extents: [{ key, length: 1 }] } },
      });
      journal.append(mutation, noEffects(), dataOf(key));
      return journal.sizeBytes;
    });
  }

  function recoveredKeys() {
    const journal = open();
    const keys = journal.records.map(({ blob }) => blob!.key);
    for (const key of keys) assert.deepEqual(journal.readBlob(key), dataOf(key));
    journal.close();
    return keys;
  }

  beforeEach(() => {
    directory = mkdtempSync(join(tmpdir(), 'sfs-journal-'));
    warnings = [];
  });
  afterEach(() => rmSync(directory, { recursive: true }));

  for (const [title, damage] of [
    ['cut short', (bytes: Buffer, at: number) => bytes.subarray(0, at)],
    ['damaged', (bytes: Buffer, at: number) => Buffer.from(bytes).fill(bytes[at] ^ 0x40, at, at + 1)],
  ] as const) {
    it(`keeps every whole record, and reports and keeps the rest, when ${title} at any byte`, () => {
      const journal = open();
      const ends = fill(journal, 3);
      journal.close();
      const [path] = segments();
      const whole = readFileSync(path);
      for (let at = 13; at < whole.length; at++) {
        const bytes = damage(whole, at);
        writeFileSync(path, bytes);
        warnings = [];
        const kept = ends.filter((end) => end <= at);
        assert.deepEqual(
          recoveredKeys(),
          kept.map((_, index) => index + 1),
        );
        const cut = bytes.subarray(kept.at(-1) ?? 12);
        assert.deepEqual(
          warnings.map(({ keptIn }) => readFileSync(keptIn)),
          cut.length > 0 ? [cut] : [],
        );
      }
    });
  }

  it('deletes segments as they ship, and numbers on after a restart', () => {
    const first = open(1000);
    fill(first, 20);
    const before = segments().length;
    first.trim(15);
    assert.deepEqual([before, segments().length], [4, 2]);
    first.close();
    const second = open(1000);
    second.trim(15);
    fill(second, 1);
    assert.deepEqual(
      second.records.map(({ sequence }) => sequence),
      [16, 17, 18, 19, 20, 21],
    );
    second.trim(21);
    assert.deepEqual([segments(), second.sizeBytes, second.dataBytes], [[], 0, 0]);
  });

  it('gives EIO for data that is damaged while it waits', () => {
    const journal = open();
    fill(journal, 1);
    writeFileSync(segments()[0], readFileSync(segments()[0]).toString('latin1').replace('data', 'date'), 'latin1');
    assert.throws(() => journal.readBlob(1), { code: 'EIO' });
    journal.close();
  });

  it('refuses an unknown version by name, and leaves the file alone', () => {
    const bytes = Buffer.from('SFSJRNL\0\x07\0\0\0 and more', 'latin1');
    writeFileSync(join(directory, '0000000000000001.log'), bytes);
    assert.throws(() => open(), /journal format version 7/);
    assert.deepEqual(readFileSync(segments()[0]), bytes);
  });
});
