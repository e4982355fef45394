import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import type { OutgoingHttpHeaders } from 'node:http';
import { MiB } from '../../core/units.js';
import { bearer, useHttp, type HttpCluster } from '../support/http.js';
import { waitFor } from '../support/process.js';
import { bytesFor } from '../support/storage.js';

const TUS = { 'tus-resumable': '1.0.0' };
const BYTES = { ...TUS, 'content-type': 'application/offset+octet-stream' };

function tusOf(cluster: HttpCluster) {
  const send = (
    status: number,
    method: string,
    path: string,
    headers: OutgoingHttpHeaders = {},
    body?: string | Buffer,
  ) =>
    cluster.filer.expect(status, method, path, {
      headers: { ...(body === undefined ? TUS : BYTES), ...headers },
      body,
    });
  return {
    send,
    create: async (path: string, headers: OutgoingHttpHeaders, body?: string) =>
      (await send(201, 'POST', `/.tus${path}`, headers, body)).headers.location!,
    patch: (status: number, upload: string, offset: number, body: string | Buffer, headers = {}) =>
      send(status, 'PATCH', upload, { 'upload-offset': offset, ...headers }, body),
    offsetOf: async (upload: string) => Number((await send(200, 'HEAD', upload)).headers['upload-offset']),
  };
}

function checksumOf(text: string) {
  return { 'upload-checksum': `sha1 ${createHash('sha1').update(text).digest('base64')}` };
}

describe('tus', () => {
  const cluster = useHttp();
  const { send, create, patch, offsetOf } = tusOf(cluster);

  it('tells its extensions to anyone', async () => {
    const { headers } = await cluster.filer.expect(204, 'OPTIONS', '/.tus/', { headers: { authorization: undefined } });
    assert.equal(headers['tus-version'], '1.0.0');
    assert.equal(String(headers['tus-extension']).split(',').length, 7);
  });

  it('shows the file only with its last byte, named and typed by the metadata', async () => {
    const metadata = `filename ${btoa('a.bin')},filetype ${btoa('text/x-a')},flag`;
    const upload = await create('/whole/', { 'upload-length': 9, 'upload-metadata': metadata }, 'abc');
    assert.match(upload, /^\/\.tus\/\.uploads\/\w+$/);
    await patch(204, upload, 3, 'def', checksumOf('def'));
    await cluster.filer.expect(404, 'GET', '/whole');
    await send(204, 'POST', upload, { 'x-http-method-override': 'PATCH', 'upload-offset': 6 }, 'ghi');
    const file = await cluster.filer.get('/whole/a.bin');
    assert.deepEqual([file.text, file.headers['content-type']], ['abcdefghi', 'text/x-a']);
    const { headers } = await send(200, 'HEAD', upload);
    assert.deepEqual(
      [headers['upload-offset'], headers['upload-length'], headers['upload-metadata']],
      ['9', '9', metadata],
    );

    await cluster.filer.put('/whole/a.bin', 'newer');
    await patch(204, upload, 9, '');
    await send(204, 'DELETE', upload);
    await send(404, 'HEAD', upload);
    assert.equal(await cluster.filer.text('/whole/a.bin'), 'newer');
  });

  it('takes an empty file, a deferred length, and one body of several segments', async () => {
    await create('/empty', { 'upload-length': 0 });
    assert.equal(await cluster.filer.text('/empty'), '');
    const upload = await create('/deferred', { 'upload-defer-length': 1 });
    const data = bytesFor(1, 66 * MiB);
    await patch(204, upload, 0, data);
    assert.equal((await send(200, 'HEAD', upload)).headers['upload-defer-length'], '1');
    await patch(400, upload, data.length, '', { 'upload-length': 2 });
    await patch(204, upload, data.length, '', { 'upload-length': data.length });
    assert.ok((await cluster.filer.get('/deferred')).bytes.equals(data));
  });

  it('joins finished partial uploads', async () => {
    const partial = (length: number, body: string) =>
      create('/joined', { 'upload-concat': 'partial', 'upload-length': length }, body);
    const [a, b] = [await partial(2, 'ab'), await partial(2, 'c')];
    const final = { 'upload-concat': `final;${a} http://${cluster.filer.address}${b} ${a}` };
    await send(400, 'POST', '/.tus/joined', final);
    await patch(204, b, 1, 'd');
    await send(403, 'POST', '/.tus/mine/x', { ...final, authorization: bearer('/mine') });
    await cluster.filer.expect(404, 'GET', '/joined');
    const upload = await create('/joined', final);
    for (const one of [a, b]) await send(204, 'DELETE', one);
    assert.equal(await cluster.filer.text('/joined'), 'abcdab');
    assert.equal(await offsetOf(upload), 6);
    await patch(403, upload, 6, '');
  });

  it('keeps what came before a dropped connection, unless it had a checksum', async () => {
    const upload = await create('/dropped', { 'upload-length': 8 });
    for (const [sent, more] of [
      ['XXXX', checksumOf('XXXXXXXX')],
      ['abc', {}],
    ] as const) {
      const headers = { ...BYTES, ...more, 'upload-offset': 0, 'content-length': 8, expect: '100-continue' };
      const { outgoing } = cluster.filer.begin('PATCH', upload, headers);
      await once(outgoing, 'continue');
      outgoing.write(sent, () => outgoing.destroy());
    }
    await waitFor('the bytes to be kept', async () => (await offsetOf(upload)) === 3);
    await patch(204, upload, 3, 'defgh');
    assert.equal(await cluster.filer.text('/dropped'), 'abcdefgh');
  });

  it('lets one of two racing requests have an offset', async () => {
    const upload = await create('/raced', { 'upload-length': 2 });
    const headers = { ...BYTES, 'upload-offset': 0, 'content-length': 1, expect: '100-continue' };
    const both = [1, 2].map(() => cluster.filer.begin('PATCH', upload, headers));
    await Promise.all(both.map(({ outgoing }) => once(outgoing, 'continue')));
    const answers = await Promise.all(both.map(({ outgoing, answer }) => outgoing.end('x') && answer));
    assert.deepEqual(answers.map(({ status }) => status).sort(), [204, 409]);
    assert.equal(await offsetOf(upload), 1);
  });

  it('refuses bad requests, and changes nothing', async () => {
    const upload = await create('/guarded/file', { 'upload-length': 4 }, 'ab');
    await patch(409, upload, 1, 'cd');
    await patch(409, upload, 3, 'd');
    await patch(460, upload, 2, 'cd', checksumOf('xx'));
    await patch(400, upload, 2, 'cd', { 'upload-checksum': 'rot13 AAAA' });
    await patch(400, upload, -1, 'cd');
    await patch(400, upload, 2, 'cd', { 'upload-length': 5 });
    await patch(413, upload, 2, 'cde');
    await patch(413, upload, 2, 'cde', { 'transfer-encoding': 'chunked' });
    await patch(415, upload, 2, 'cd', { 'content-type': 'text/plain' });
    await patch(412, upload, 2, 'cd', { 'tus-resumable': '0.2.2' });
    await patch(401, upload, 2, 'cd', { authorization: undefined });
    for (const authorization of [bearer('/other'), bearer('/', false)]) {
      await patch(403, upload, 2, 'cd', { authorization });
      await send(403, 'DELETE', upload, { authorization });
      await send(403, 'POST', '/.tus/guarded/new', { authorization, 'upload-length': 0 });
    }
    await patch(404, `/.tus/.uploads/${'0'.repeat(32)}`, 0, 'x');
    for (const headers of [{}, { 'upload-length': 'x' }, { 'upload-length': 0, 'upload-defer-length': 1 }]) {
      await send(400, 'POST', '/.tus/guarded/new', headers);
    }
    for (const metadata of ['filename !', `filename ${btoa('../up')}`, `filename ${btoa('..')}`, '']) {
      await send(400, 'POST', '/.tus/guarded/', { 'upload-length': 0, 'upload-metadata': metadata });
    }
    await send(400, 'POST', '/.tus/guarded/../up', { 'upload-length': 0 });
    await send(460, 'POST', '/.tus/guarded/new', { 'upload-length': 1, ...checksumOf('y') }, 'x');
    await cluster.filer.expect(404, 'GET', '/guarded');
    await patch(204, upload, 2, 'cd', { authorization: bearer('/guarded') });
    assert.equal(await cluster.filer.text('/guarded/file'), 'abcd');
  });
});

describe('tus with a short expiry', () => {
  const cluster = useHttp({ tusExpiry: 2000 });
  const { send, create } = tusOf(cluster);

  it('frees the blobs of abandoned and ended uploads, and not of finished ones', async () => {
    await send(204, 'DELETE', await create('/ended', { 'upload-length': 9 }, 'abc'));
    await create('/finished', { 'upload-length': 3 }, 'abc');
    const abandoned = await create('/abandoned', { 'upload-length': 9 }, 'abc');
    const store = cluster.connect();
    await waitFor('the blobs to go', async () => (await store.list(0, Infinity)).length === 1);
    await send(404, 'HEAD', abandoned);
    assert.equal(await cluster.filer.text('/finished'), 'abc');
  });
});
