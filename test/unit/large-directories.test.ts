import assert from 'node:assert/strict';
import { scenario } from '../support/sim/world.js';

const FILES = 3000;

describe('a directory that is larger than the cache', () => {
  scenario('is fetched by the page, and its files by the group, for a walk in name order', async (world) => {
    const writer = await world.mount();
    await writer.mkdir('/d');
    for (let number = 0; number < FILES; number++) await writer.writeFile(`/d/${number}`, `${number}`);
    await writer.unmount();
    const reader = await world.mount({ cachedRecords: 5000 });
    const names = await reader.list('/d', 500);
    assert.equal(names.length, FILES);
    const before = reader.line.sent.length;
    for (const name of names.toSorted()) assert.equal(await reader.readText(`/d/${name}`), name);
    const requests = reader.line.sent.length - before;
    assert.ok(requests < FILES / 10, `${requests} requests`);
    const { readMisses } = reader.vfs.status();
    assert.ok(readMisses < FILES / 10, `${readMisses} files were not read ahead`);
  });
});
