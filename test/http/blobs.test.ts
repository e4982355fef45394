import assert from 'node:assert/strict';
import { once } from 'node:events';
import { gunzipSync, gzipSync } from 'node:zlib';
import fc from 'fast-check';
import { MiB } from '../../core/units.js';
import { MAX_CONTENT_BYTES } from '../../server/web/blobs/envelope.js';
import { formatFileId, parseFileId } from '../../server/web/blobs/file-id.js';
import { bearer, Endpoint, form, useHttp, type HttpCluster } from '../support/http.js';
import { waitFor } from '../support/process.js';
import { bytesFor, flipByte, times } from '../support/storage.js';

const TEXT = Array.from({ length: 200_000 }, (_, index) => `line ${index}\n`).join('');

async function assign({ master }: HttpCluster, query = '') {
  const { json, headers } = await master.get(`/dir/assign?${query}`);
  return {
    ...parseFileId(json.fid)!,
    fid: json.fid,
    path: `/${json.fid}`,
    url: json.url,
    token: { authorization: headers.authorization },
  };
}

describe('the blob API', () => {
  const cluster = useHttp();

  it('spells file ids as SeaweedFS does', () => {
    assert.deepEqual(parseFileId('3,01637037d6_2'), { volume: 3, key: 3, cookie: 0x637037d6, delta: 2 });
    const id = fc.record({
      volume: fc.nat(1e8),
      key: fc.integer({ min: 0, max: 2 ** 52 }),
      cookie: fc.integer({ min: 0, max: 2 ** 32 - 1 }),
    });
    fc.assert(
      fc.property(id, (id) => assert.deepEqual(parseFileId(formatFileId(id)), { ...id, delta: 0 })),
      { seed: 1 },
    );
  });

  it('round-trips blobs up to the limit, whole and by range', async () => {
    const { volume } = cluster;
    const { path } = await assign(cluster);
    for (const size of [0, 1, 4050, 4096, 4097, MAX_CONTENT_BYTES, MiB + 1]) {
      const data = bytesFor(size, size);
      const { json } = await volume.put(path, data);
      const { bytes, headers } = await volume.get(path);
      assert.ok(bytes.equals(data));
      assert.deepEqual([json.size, headers.etag], [size, `"${json.eTag}"`]);
      await volume.expect(304, 'GET', path, { headers: { 'if-none-match': headers.etag } });
      if (size === 0) continue;
      const part = await volume.expect(206, 'GET', path, {
        headers: { range: `bytes=${size >> 1}-${size - 1 - (size >> 3)}` },
      });
      assert.ok(part.bytes.equals(data.subarray(size >> 1, size - (size >> 3))));
    }
    const { outgoing, answer } = volume.begin('PUT', path, { 'content-length': 100 * MiB, expect: '100-continue' });
    assert.equal((await answer).status, 413);
    outgoing.destroy();
    assert.deepEqual((await volume.expect(202, 'DELETE', path)).json, { size: MiB + 1 });
    for (const method of ['GET', 'DELETE']) await volume.expect(404, method, path);
  });

  it('keeps the name, type and tags, and answers to each spelling of the path', async () => {
    const { volume } = cluster;
    const { path } = await assign(cluster);
    const sent = await form(['a.html', '<b>', 'text/html']);
    await volume.expect(201, 'POST', `${path}?ts=86400`, { ...sent, headers: { ...sent.headers, 'seaweed-x': 'y' } });
    for (const spelling of [path, `${path}.jpg`, path.replace(',', '/')]) {
      const { headers, text } = await volume.get(spelling);
      assert.deepEqual(
        [text, headers['content-type'], headers['content-disposition'], headers['seaweed-x'], headers['last-modified']],
        ['<b>', 'text/html', 'inline; filename="a.html"', 'y', 'Fri, 02 Jan 1970 00:00:00 GMT'],
      );
      assert.match(String(headers['content-security-policy']), /^sandbox/);
    }
    await volume.put(path, 'x');
    assert.equal((await volume.get(`${path}.jpg`)).headers['content-type'], 'image/jpeg');
  });

  it('stores compressible types in gzip, and inflates them for clients that take none', async () => {
    const { volume } = cluster;
    const { path } = await assign(cluster);
    for (const [body, headers] of [
      [TEXT, { 'content-type': 'text/plain' }],
      [gzipSync(TEXT), { 'content-encoding': 'gzip' }],
    ] as const) {
      assert.equal((await volume.put(path, body, headers)).json.size, TEXT.length);
      const packed = await volume.get(path, { 'accept-encoding': 'br, gzip;q=0.5' });
      assert.equal(packed.headers['content-encoding'], 'gzip');
      assert.ok(packed.bytes.length < TEXT.length / 2 && String(gunzipSync(packed.bytes)) === TEXT);
      assert.ok(String((await volume.get(path, { 'accept-encoding': 'gzip;q=0' })).bytes) === TEXT);
      const range = { range: 'bytes=1000000-1099999', 'accept-encoding': 'gzip' };
      assert.ok((await volume.expect(206, 'GET', path, { headers: range })).text === TEXT.slice(1_000_000, 1_100_000));
    }
    await volume.expect(400, 'PUT', path, { body: 'plain', headers: { 'content-encoding': 'gzip' } });
    await volume.expect(413, 'PUT', path, {
      body: gzipSync(Buffer.alloc(64 * MiB), { level: 1 }),
      headers: { 'content-encoding': 'gzip' },
    });
  });

  it('cuts a download short rather than mix it with an overwrite', async () => {
    const { path } = await assign(cluster);
    await cluster.volume.put(path, bytesFor(1, 30 * MiB));
    const response = await fetch(`http://${cluster.volume.address}${path}`, { headers: { authorization: bearer() } });
    await cluster.volume.put(path, bytesFor(2, 30 * MiB));
    await assert.rejects(response.arrayBuffer());
  });

  it('joins the chunks of a manifest, and deletes them with it', async () => {
    const { volume } = cluster;
    const { fid, path, token } = await assign(cluster, 'count=3');
    await volume.put(`${path}_1`, 'abc', token);
    await volume.put(`${path}_2`, 'd'.repeat(999), { ...token, 'content-type': 'text/plain' });
    const chunks = [
      { fid: `${fid}_2`, offset: 3, size: 999 },
      { fid: `${fid}_1`, size: 3 },
    ];
    const manifest = JSON.stringify({ name: 'é.txt', size: 1002, chunks }, undefined, 1);
    await volume.expect(403, 'PUT', `${path}?cm=true`, { body: manifest, headers: token });
    const bad = [
      '{',
      '[]',
      JSON.stringify({ size: 1, chunks }),
      JSON.stringify({ chunks: [chunks[0]] }),
      '{"chunks":[{"fid":"x"}]}',
    ];
    for (const body of bad) await volume.expect(400, 'PUT', `${path}?cm=true`, { body });
    for (const saved of [
      Buffer.from(`\ufeff${manifest}`, 'utf16le'),
      `\ufeff${manifest.replaceAll('\n', '\r\n')}`,
      manifest,
    ]) {
      await volume.put(`${path}?cm=true`, saved);
      assert.equal(await volume.text(path), `abc${'d'.repeat(999)}`);
    }
    assert.equal((await volume.expect(206, 'GET', path, { headers: { range: 'bytes=2-4' } })).text, 'cdd');
    assert.equal(await volume.text(`${path}?cm=false`), manifest);
    await volume.expect(202, 'DELETE', `${path}_1`);
    await volume.expect(409, 'GET', path);
    assert.equal((await volume.expect(202, 'DELETE', path)).json.size, 1002);
    await volume.expect(404, 'GET', `${path}_2`);
  });

  it('hides a blob at the end of its ttl and frees it, sparing one that was written again', async () => {
    const { volume } = cluster;
    const [brief, renewed, lasting] = [
      await assign(cluster, 'ttl=2s'),
      await assign(cluster, 'ttl=2s'),
      await assign(cluster),
    ];
    await volume.expect(400, 'PUT', `${brief.path}?ttl=1h`, { body: 'x' });
    for (const path of [renewed.path, brief.path, `${lasting.path}?ttl=1s`]) await volume.put(path, 'x');
    const store = cluster.connect();
    await waitFor('the blob to be freed', async () => {
      await volume.put(renewed.path, 'y');
      return (await store.list(brief.key, brief.key + 1)).length === 0;
    });
    assert.equal(await volume.text(renewed.path), 'y');
    for (const { path } of [brief, lasting]) await volume.expect(404, 'GET', path);
  });

  it('deletes a collection and nothing else', async () => {
    const { master, volume } = cluster;
    const [doomed, kept] = [await assign(cluster, 'collection=doomed'), await assign(cluster)];
    for (const { path } of [doomed, kept]) await volume.put(path, 'x');
    for (const query of ['', 'collection=', 'collection=unknown'])
      await master.expect(400, 'GET', `/col/delete?${query}`);
    await master.expect(204, 'POST', '/col/delete', {
      body: 'collection=doomed',
      headers: { 'content-type': 'application/x-www-form-urlencoded' },
    });
    await master.expect(404, 'GET', `/dir/lookup?volumeId=${doomed.volume}`);
    await volume.expect(404, 'GET', doomed.path);
    assert.equal(await volume.text(kept.path), 'x');
    await volume.put((await assign(cluster, 'collection=doomed')).path, 'anew');
  });

  it('refuses bad tokens, ids and parameters, and changes nothing', async () => {
    const { master, volume, filer } = cluster;
    const [blob, other] = [await assign(cluster), await assign(cluster)];
    await volume.put(blob.path, 'old', blob.token);
    const reader = {
      authorization: (await master.get(`/dir/lookup?fileId=${blob.fid}`, { authorization: bearer('/', false) })).headers
        .authorization,
    };
    await volume.get(blob.path, reader);
    for (const method of ['PUT', 'DELETE']) {
      for (const authorization of [undefined, bearer('/', true, -2)])
        await volume.expect(401, method, blob.path, { headers: { authorization } });
      for (const headers of [
        other.token,
        reader,
        { authorization: bearer('/docs') },
        { authorization: bearer('/', false) },
      ]) {
        await volume.expect(403, method, blob.path, { headers });
      }
    }
    await volume.expect(403, 'GET', blob.path, { headers: other.token });
    await volume.expect(403, 'PUT', `${blob.path}_1`, { headers: blob.token });
    await filer.expect(403, 'GET', '/', { headers: blob.token });
    for (const route of ['/dir/assign', '/vol/grow', '/vol/vacuum', '/col/delete', '/submit', '/dir/status']) {
      await master.expect(401, 'POST', route, { headers: { authorization: undefined } });
      await master.expect(403, 'POST', route, {
        headers: route === '/dir/status' ? blob.token : { authorization: bearer('/', false) },
      });
    }

    const wrongCookie = `/${formatFileId({ ...blob, cookie: (blob.cookie ^ 1) >>> 0 })}`;
    for (const path of [wrongCookie, `${blob.path}_1`, '/1,zz', '/../etc/passwd', '/'])
      await volume.expect(400, 'PUT', path, { body: 'new' });
    for (const method of ['GET', 'DELETE']) await volume.expect(404, method, wrongCookie);
    await volume.expect(404, 'GET', '/999,01637037d6');
    await volume.expect(421, 'PUT', '/999,01637037d6');
    await volume.expect(416, 'GET', blob.path, { headers: { range: 'bytes=3-' } });
    await volume.expect(400, 'PUT', blob.path, { body: 'new', headers: { 'content-md5': 'AAAA' } });
    await volume.expect(400, 'PUT', blob.path, { body: 'new', headers: { 'seaweed-long': 'x'.repeat(5000) } });
    const { outgoing } = volume.begin('PUT', blob.path, { 'content-length': 9, expect: '100-continue' });
    await once(outgoing, 'continue');
    outgoing.write('cut', () => outgoing.destroy());
    for (const query of [
      'count=x',
      'count=65537',
      'ttl=1x',
      'replication=9',
      'replication=100',
      'collection=a/b',
      'dataCenter=none',
    ]) {
      await master.expect(400, 'GET', `/dir/assign?${query}`);
    }
    await master.expect(400, 'GET', '/vol/vacuum?garbageThreshold=2');
    assert.equal(await volume.text(blob.path), 'old');
  });

  it("cannot reach a file's blobs", async () => {
    await cluster.filer.put('/file', 'a file of some length');
    const store = cluster.connect();
    for (const id of await store.list(0, Infinity)) {
      const start = Buffer.alloc(6);
      await store.read(id, 0, start).catch(() => {});
      if (String(start) !== 'a file') continue;
      for (const [method, status] of [
        ['GET', 404],
        ['DELETE', 404],
        ['PUT', 400],
      ] as const) {
        await cluster.volume.expect(status, method, `/${formatFileId(id)}`);
      }
      return assert.equal(await cluster.filer.text('/file'), 'a file of some length');
    }
    assert.fail("the file's blob was not found");
  });
});

describe('the blob API on several servers', () => {
  const cluster = useHttp({}, { volumeSizeBytes: MiB });
  let far: Awaited<ReturnType<HttpCluster['addVolume']>>;
  before(async () => (far = await cluster.addVolume('far', { dataCenter: 'far' })));

  it('assigns in a data centre, takes every id that it gave out, and reads from any server', async () => {
    const ids = await times(6, () => assign(cluster, 'dataCenter=far'));
    for (const { url, path, key } of ids) {
      assert.equal(url, far.endpoint.address);
      await far.endpoint.put(path, bytesFor(key, 600_000));
    }
    for (const { path, key } of ids) assert.ok((await cluster.volume.get(path)).bytes.equals(bytesFor(key, 600_000)));
    for (let count = 0; count < 4; count++) {
      const { fid } = (await cluster.master.expect(201, 'POST', '/submit', { body: bytesFor(count, 600_000) })).json;
      assert.ok((await far.endpoint.get(`/${fid}`)).bytes.equals(bytesFor(count, 600_000)));
    }
  });

  it('writes to every replica through either, and outlives damage and the loss of one', async () => {
    const { path, volume, url } = await assign(cluster, 'replication=100&collection=twice');
    const { locations } = (await cluster.master.get(`/dir/lookup?volumeId=${volume}`)).json;
    assert.equal(locations.length, 2);
    assert.equal(locations[0].url, url);
    await new Endpoint(locations[1].url).put(path, bytesFor(1, 9000));
    flipByte(cluster.path('far', `${volume}.vol`), 4096 + 1000);
    assert.ok((await far.endpoint.get(path)).bytes.equals(bytesFor(1, 9000)));
    await new Endpoint(url).put(path, 'second');
    assert.equal(await far.endpoint.text(path), 'second');
    await far.stop();
    assert.equal(await cluster.volume.text(path), 'second');
  });
});
