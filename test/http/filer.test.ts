import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import fc from 'fast-check';
import { FileClient } from '../../client/files/file-client.js';
import { mintToken } from '../../client/rpc/token.js';
import { EXPIRY_XATTR } from '../../core/expiry.js';
import { MiB } from '../../core/units.js';
import { Create } from '../../proto/generated/namespace.js';
import { ListNames } from '../../proto/generated/paths.js';
import { rangesIn } from '../../server/common/http/conditions.js';
import { percentEncode } from '../../server/common/http/url.js';
import { bearer, form, useHttp } from '../support/http.js';
import { waitFor } from '../support/process.js';
import { bytesFor, SECRET, times } from '../support/storage.js';

describe('the filer API', () => {
  const cluster = useHttp();
  let client: FileClient;
  const names = async (path: string): Promise<string[]> =>
    (await cluster.filer.get(path)).json.Entries.map(({ FullPath }: { FullPath: string }) =>
      FullPath.split('/').at(-1),
    );

  before(async () => {
    client = await FileClient.open({
      filers: [cluster.filer.address],
      secret: SECRET,
      purpose: 'test',
      log: cluster.log,
    });
    cluster.defer(() => client.close());
  });

  it('round-trips files of any size and name, with their headers', async () => {
    const { filer } = cluster;
    for (const size of [0, 1, 9 * MiB + 1]) {
      const { json, headers } = await filer.put(`/sizes/${size}`, bytesFor(size, size));
      assert.deepEqual(json, { name: String(size), size });
      const read = await filer.get(`/sizes/${size}`);
      assert.ok(read.bytes.equals(bytesFor(size, size)));
      assert.equal(read.headers.etag, headers.etag);
    }
    for (const name of ['a b+c?#%.txt', 'x\xff', 'x\xfe', 'line\r\nbreak"', '__proto__', 'n'.repeat(255)]) {
      await filer.put(`/names/${percentEncode(name)}`, percentEncode(name));
      assert.equal(await filer.text(`/names/${percentEncode(name)}`), percentEncode(name));
    }
    const kept = { 'content-type': 'text/x-own', 'cache-control': 'max-age=5', 'seaweed-owner': 'caf\xc3\xa9' };
    await filer.put('/kept.png?mode=600', 'x', kept);
    const { headers } = await filer.expect(200, 'HEAD', '/kept.png');
    for (const [name, value] of Object.entries(kept)) assert.equal(headers[name], value);
    assert.equal((await client.stat('/kept.png')).mode, 0o100600);
    await filer.put('/metrics', 'mine');
    assert.equal(await filer.text('//metrics'), 'mine');
  });

  it("puts a form's file at the path, or inside it if that is a directory", async () => {
    const { filer } = cluster;
    await filer.expect(201, 'POST', '/forms/', await form(['é.bin', 'one', 'image/png']));
    await filer.expect(201, 'POST', '/forms', await form(['../../up', 'two']));
    await filer.expect(201, 'POST', '/forms/named', await form(['other', 'three']));
    await filer.expect(400, 'POST', '/forms/', await form(['a', 'a'], ['b', 'b']));
    const cut = await form(['cut', 'x'.repeat(1000)]);
    await filer.expect(400, 'POST', '/forms/', { ...cut, body: (cut.body as Buffer).subarray(0, 500) });
    assert.deepEqual(await names('/forms'), ['named', 'up', 'é.bin']);
    const { headers } = await filer.get('/forms/%C3%A9.bin');
    assert.equal(headers['content-type'], 'image/png');
    assert.equal(headers['content-disposition'], `inline; filename="__.bin"; filename*=UTF-8''%C3%A9.bin`);
  });

  it('answers ranges and conditions', async () => {
    const { filer } = cluster;
    const { etag } = (await filer.put('/digits', '0123456789')).headers;
    const get = (status: number, headers: object) =>
      filer.expect(status, 'GET', '/digits', { headers: { ...headers } });
    for (const [range, text] of Object.entries({
      '2-4': '234',
      '7-': '789',
      '-2': '89',
      '-99': '0123456789',
      '8-99': '89',
    })) {
      assert.equal((await get(206, { range: `bytes=${range}` })).text, text);
    }
    const several = await get(206, { range: 'bytes=0-1,8-' });
    assert.match(several.text, /bytes 0-1\/10\r\n\r\n01\r\n--\w+\r\n.*bytes 8-9\/10\r\n\r\n89\r\n--\w+--\r\n$/s);
    for (const range of ['bytes=10-', 'bytes=5-2', 'bytes=x', 'bytes=-0', 'lines=1-2']) {
      assert.equal((await get(416, { range })).headers['content-range'], 'bytes */10');
    }
    const modified = (await get(200, { range: 'bytes=2-4', 'if-range': '"old"' })).headers['last-modified'];
    await get(206, { range: 'bytes=2-4', 'if-range': etag });
    await get(304, { 'if-none-match': etag });
    await get(304, { 'if-modified-since': modified });
    await get(412, { 'if-match': '"old"' });
    await get(412, { 'if-unmodified-since': new Date(0).toUTCString() });
  });

  it('gives exactly the bytes that any list of ranges names', () => {
    const position = fc.option(fc.nat(30), { nil: undefined });
    const spec = fc
      .tuple(position, position)
      .filter(([first, last]) => (first ?? last) !== undefined && !(first! > last!));
    const property = fc.property(fc.nat(20), fc.array(spec, { minLength: 1, maxLength: 4 }), (size, specs) => {
      const ranges = rangesIn(`bytes=${specs.map(([first, last]) => `${first ?? ''}-${last ?? ''}`).join(', ')}`, size);
      assert.notEqual(ranges, 'malformed');
      for (let at = 0; at < size; at++) {
        const isNamed = specs.some(([first, last]) =>
          first === undefined ? at >= size - last! : at >= first && !(at > last!),
        );
        const given = typeof ranges === 'string' ? [] : ranges.filter(({ offset, end }) => at >= offset && at < end);
        assert.equal(given.length, Number(isNamed));
      }
    });
    fc.assert(property, { seed: 1 });
  });

  it('lets one of several racing conditional writes win, and loses no racing append', async () => {
    const { filer } = cluster;
    const race = async (headers: object) =>
      (await times(8, (index) => filer.send('PUT', '/raced', { body: `${index}`, headers: { ...headers } })))
        .map(({ status }) => status)
        .sort();
    assert.deepEqual(await race({ 'if-none-match': '*' }), [201, ...Array(7).fill(412)]);
    assert.deepEqual(await race({ 'if-match': (await filer.get('/raced')).headers.etag }), [
      201,
      ...Array(7).fill(412),
    ]);
    await filer.expect(412, 'DELETE', '/raced', { headers: { 'if-match': '"old"' } });
    await times(20, (index) => filer.put('/log?op=append', `line ${index}\n`));
    assert.equal(new Set((await filer.text('/log')).match(/^line \d+\n/gm)).size, 20);
  });

  it('lists in the order of names at any page size, whatever is a directory', async () => {
    let run = 0;
    const name = fc.string({ unit: fc.constantFrom('a', '-', '0', '\xff'), minLength: 1, maxLength: 4 });
    const tree = fc.dictionary(name, fc.boolean(), { maxKeys: 40, size: 'max' });
    const property = fc.asyncProperty(tree, fc.integer({ min: 1, max: 4 }), async (entries, limit) => {
      const dir = `/ordered/${run++}`;
      await client.makeDirectories(dir);
      await Promise.all(
        Object.entries(entries).map(([name, isDirectory]) =>
          isDirectory ? client.makeDirectories(`${dir}/${name}`) : client.writeFile(`${dir}/${name}`, []),
        ),
      );
      const listed = [];
      for (let after: Buffer | undefined = Buffer.alloc(0); after;) {
        const page = await client.list(dir, ListNames.create({ after, limit }));
        listed.push(...page.inodes.map(({ name }) => name.toString('latin1')));
        after = page.next;
      }
      assert.deepEqual(listed, Object.keys(entries).sort());
    });
    await fc.assert(property, { seed: 2, numRuns: 25 });
  });

  it('pages and filters a listing, and deletes a tree', async () => {
    const { filer } = cluster;
    await times(1100, (index) => client.makeDirectories(`/big/${String(index).padStart(4, '0')}`));
    await times(3, (index) => client.writeFile(`/big/z/\xf0${index}/deep/file`, [Buffer.from('x')]));
    assert.equal((await names('/big')).length, 100);
    assert.equal((await names('/big?limit=5000')).length, 1101);
    assert.deepEqual(await names('/big?namePattern=1?99'), ['1099']);
    assert.deepEqual(await names('/big?namePatternExclude=????'), ['z']);
    const inos = new Set();
    for (let page = { LastFileName: '', ShouldDisplayLoadMore: true }; page.ShouldDisplayLoadMore;) {
      const { json } = await filer.get(`/big/z?limit=1&lastFileName=${encodeURIComponent(page.LastFileName)}`);
      assert.equal(json.Entries[0].Mode, 2 ** 31 + 0o755);
      inos.add(json.Entries[0].Inode);
      page = json;
    }
    assert.equal(inos.size, 3);
    await filer.expect(409, 'DELETE', '/big');
    await filer.expect(204, 'DELETE', '/big?recursive=true');
    await filer.expect(404, 'GET', '/big');
    await filer.expect(204, 'DELETE', '/big');
  });

  it('moves, copies and tags', async () => {
    const { filer } = cluster;
    await filer.put('/from/a', 'bytes', { 'seaweed-a': '1', 'content-type': 'text/x-a' });
    await filer.expect(204, 'POST', '/to/new/b?cp.from=/from/a');
    assert.deepEqual((await client.stat('/to/new/b')).extents, (await client.stat('/from/a')).extents);
    await filer.put('/from/a?op=append', '!');
    await filer.expect(204, 'POST', '/to/?mv.from=/from');
    await filer.expect(400, 'POST', '/to/from/inner/x?mv.from=/to');
    await filer.expect(409, 'POST', '/to/new?mv.from=/to/from/a');
    await filer.expect(404, 'POST', '/to/none/x?mv.from=/from');
    await filer.expect(400, 'POST', '/to/none/x?cp.from=/to/from');
    assert.deepEqual([await names('/to'), await names('/to/from')], [['from', 'new'], ['a']]);
    assert.deepEqual([await filer.text('/to/from/a'), await filer.text('/to/new/b')], ['bytes!', 'bytes']);

    const tags = async () =>
      Object.entries((await filer.get('/to/new/b')).headers)
        .filter(([name]) => /^seaweed/.test(name))
        .join(' ');
    await filer.expect(202, 'PUT', '/to/new/b?tagging', { headers: { 'seaweed-b': '2', 'seaweed-c': '3' } });
    await filer.expect(202, 'DELETE', '/to/new/b?tagging=b');
    assert.equal(await tags(), 'seaweed-a,1 seaweed-c,3');
    await filer.expect(202, 'DELETE', '/to/new/b?tagging');
    assert.equal(await tags(), '');
    assert.equal((await filer.get('/to/new/b')).headers['content-type'], 'text/x-a');
  });

  it('removes a file at the end of its ttl, and spares one that replaced it or lost the xattr', async () => {
    const { filer } = cluster;
    await filer.put('/ttl/replaced?ttl=2s', 'x');
    await filer.put('/ttl/replaced', 'new');
    await filer.put('/ttl/spared?ttl=2s', 'x');
    await client.call('/ttl/spared', { $case: 'editXattrs', value: { set: [], remove: [EXPIRY_XATTR] } });
    await filer.put('/ttl/later?ttl=1h', 'x');
    await filer.put('/ttl/brief?ttl=2s', 'x');
    await filer.expect(204, 'POST', '/ttl/moved?mv.from=/ttl/brief');
    await waitFor('the file to expire', async () => !(await names('/ttl')).includes('moved'));
    assert.deepEqual(await names('/ttl'), ['later', 'replaced', 'spared']);
  });

  it('refuses bad tokens and bad requests, and changes nothing', async () => {
    const { filer } = cluster;
    await filer.put('/scope/in/file', 'old');
    await filer.put('/scope/inner', 'secret');
    const link = { parent: (await client.stat('/scope/in')).ino, name: Buffer.from('link'), ino: 1e9, mode: 0o120777 };
    const change = { $case: 'create', value: Create.create({ ...link, target: Buffer.from('..') }) } as const;
    await client.session.call({ $case: 'mutate', value: { timeNs: 1n, change } });
    const state = async () => [(await filer.get('/scope')).json, (await filer.get('/scope/in')).json];
    const before = await state();
    const refused = (status: number, method: string, path: string, headers = {}) =>
      filer.expect(status, method, path, { body: method === 'PUT' ? 'new' : undefined, headers });

    const forGrpc = `Bearer ${mintToken(SECRET, { kind: 'cluster' })}`;
    for (const authorization of [
      undefined,
      'Bearer x',
      bearer('/', true, -2),
      bearer('/', true, 60, 'other'),
      forGrpc,
    ]) {
      for (const method of ['GET', 'PUT', 'DELETE']) await refused(401, method, '/scope/in/file', { authorization });
    }
    for (const method of ['PUT', 'DELETE'])
      await refused(403, method, '/scope/in/file', { authorization: bearer('/', false) });
    const scoped = { authorization: bearer('/scope/in') };
    await filer.get('/scope//in/file', scoped);
    for (const path of ['/scope', '/scope/inner', '/scope/in/link']) await refused(403, 'GET', path, scoped);
    await refused(404, 'GET', '/scope/in/link/inner', scoped);
    await refused(409, 'PUT', '/scope/in/link/inner', scoped);
    for (const verb of ['mv', 'cp']) {
      await refused(403, 'POST', `/scope/in/x?${verb}.from=/scope/inner`, scoped);
      await refused(400, 'POST', `/scope/in/x?${verb}.from=/scope/in/../inner`, scoped);
    }
    for (const path of ['../inner', '%2e%2e/inner', '..%2finner', './file', 'a%00', 'a%zz']) {
      for (const method of ['GET', 'PUT', 'DELETE']) await refused(400, method, `/scope/in/${path}`, scoped);
    }
    for (const query of ['ttl=soon', 'op=prepend', 'mode=4755']) await refused(400, 'PUT', `/scope/in/file?${query}`);
    await refused(400, 'PUT', '/scope/in/file', { 'content-md5': createHash('md5').digest('base64') });
    await refused(400, 'PUT', '/scope/in/file', { 'content-range': 'bytes 0-2/9' });
    await refused(409, 'PUT', '/scope/in');
    await refused(414, 'PUT', `/scope/in/${'n'.repeat(256)}`);
    await refused(400, 'DELETE', '/?recursive=true');
    await refused(400, 'GET', '/scope?limit=-1');
    await refused(405, 'PATCH', '/scope/in/file');
    const { outgoing } = filer.begin('PUT', '/scope/in/file', { 'content-length': 9, expect: '100-continue' });
    await once(outgoing, 'continue');
    outgoing.write('cut', () => outgoing.destroy());
    assert.deepEqual(await state(), before);
    assert.equal(await filer.text('/scope/in/file'), 'old');
    assert.doesNotMatch(cluster.logged, /v1\.\d+\./);
  });

  it('stops honouring a token that it has seen once that expires', async () => {
    const headers = { authorization: bearer('/', false, 1) };
    await cluster.filer.get('/', headers);
    await waitFor(
      'the token to expire',
      async () => (await cluster.filer.send('GET', '/', { headers })).status === 401,
    );
  });

  it('sends what a browser would run into a sandbox', async () => {
    for (const type of ['text/html', 'image/svg+xml', 'application/xhtml+xml', 'image/png, text/html']) {
      await cluster.filer.put('/page', '<script></script>', { 'content-type': type });
      const { headers } = await cluster.filer.get('/page');
      assert.match(String(headers['content-security-policy']), /^sandbox; default-src 'none'/);
      assert.equal(headers['x-content-type-options'], 'nosniff');
    }
  });
});

describe('HTTP with --open-http and small limits', () => {
  const cluster = useHttp({ openHttp: true, httpMaxUploads: 2 });
  const anonymous = { authorization: undefined };

  it('needs no token, but from a page in a browser', async () => {
    const { filer, master } = cluster;
    assert.match(cluster.logged, /--open-http: anyone who can reach/);
    await filer.put('/open', 'x', anonymous);
    const page = { ...anonymous, origin: 'https://example.com' };
    await filer.expect(403, 'POST', '/open', { headers: page, body: 'y' });
    await master.expect(403, 'GET', '/vol/grow', { headers: { ...anonymous, 'sec-fetch-site': 'cross-site' } });
    assert.equal((await filer.get('/open', page)).headers['access-control-allow-origin'], undefined);
    const { headers, text } = await filer.get('/open', { origin: page.origin });
    assert.deepEqual([headers['access-control-allow-origin'], text], ['*', 'x']);
  });

  it('counts uploads without a length against the limit, and asks for no body that it refuses', async () => {
    const { filer, master, volume } = cluster;
    const { fid } = (await master.get('/dir/assign')).json;
    for (const [endpoint, path] of [
      [filer, '/limited'],
      [volume, `/${fid}`],
    ] as const) {
      const slow = [1, 2].map(() =>
        endpoint.begin('PUT', path, { expect: '100-continue', 'transfer-encoding': 'chunked' }),
      );
      await Promise.all(slow.map(({ outgoing }) => once(outgoing, 'continue')));
      const third = endpoint.begin('PUT', path, { expect: '100-continue', 'content-length': 1 });
      third.outgoing.on('continue', () => assert.fail('the body was asked for'));
      assert.equal((await third.answer).status, 429);
      third.outgoing.destroy();
      for (const { outgoing } of slow) outgoing.end('x');
      for (const { answer } of slow) assert.equal((await answer).status, 201);
    }
  });
});
