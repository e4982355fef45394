import assert from 'node:assert/strict';
import { hash } from 'node:crypto';
import { connect } from 'node:net';
import { KiB } from '../../core/units.js';
import { signedHeaders, useS3 } from '../support/s3.js';

describe('broken HTTP at the S3 gateway', () => {
  const cluster = useS3();

  /** Resolves with all that the gateway says, once it has closed the connection. */
  async function exchange(text: string) {
    const { hostname, port } = new URL(cluster.gateway.url);
    const socket = connect(Number(port), hostname);
    socket.write(text);
    return Buffer.concat(await socket.toArray()).toString();
  }

  function put(path: string, more: Record<string, string | number>, body: string) {
    const headers = { 'x-amz-content-sha256': 'UNSIGNED-PAYLOAD', ...more };
    const lines = Object.entries(signedHeaders(cluster.gateway.url, 'PUT', path, { headers })).map((h) => h.join(': '));
    return exchange([`PUT ${path} HTTP/1.1`, ...lines, '', body].join('\r\n'));
  }

  it("answers with S3's errors", async () => {
    assert.match(await exchange('not HTTP\r\n\r\n'), /^HTTP\/1.1 400 .*<Code>BadRequest</s);
    const large = `GET / HTTP/1.1\r\nHost: sfs\r\nx-amz-meta-a: ${'a'.repeat(33 * KiB)}\r\n\r\n`;
    assert.match(await exchange(large), /^HTTP\/1.1 400 .*<Code>RequestHeaderSectionTooLarge</s);
  });

  it('keeps the old object when a body outruns its length, or its chunks are malformed', async () => {
    const Bucket = await cluster.bucket(['k']);
    const short = { 'content-length': 2, 'content-md5': hash('md5', 'bar', 'base64') };
    assert.match(await put(`/${Bucket}/k`, short, 'bar'), /^HTTP\/1.1 400 .*<Code>BadDigest</s);
    const chunked = { 'transfer-encoding': 'chunked' };
    assert.match(await put(`/${Bucket}/k`, chunked, '3\r\nnew\r\nzz\r\n'), /^HTTP\/1.1 400 .*<Code>BadRequest</s);
    assert.equal(await cluster.text(Bucket, 'k'), 'k');
  });
});
