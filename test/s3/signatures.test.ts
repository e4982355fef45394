import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { createHmac } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { GetObjectCommand, PutObjectCommand } from '@aws-sdk/client-s3';
import { createPresignedPost, type PresignedPostOptions } from '@aws-sdk/s3-presigned-post';
import { getSignedUrl } from '@aws-sdk/s3-request-presigner';
import { ADMIN, keysOf, refused, useS3 } from '../support/s3.js';

const codeOf = async (response: Response) => /<Code>(\w+)/.exec(await response.text())?.[1];

describe('signing and addressing S3 requests', () => {
  const cluster = useS3({ gateway: { domains: ['s3.example.test'] } });

  it('refuses an unknown key, a wrong secret and a clock that is off, and logs no secret', async () => {
    const Bucket = await cluster.bucket();
    await refused(cluster.client(keysOf('nobody')).listObjectsV2({ Bucket }), 'InvalidAccessKeyId');
    const wrong = cluster.client({ ...ADMIN, secretAccessKey: 'wrong' });
    await refused(wrong.listObjectsV2({ Bucket }), 'SignatureDoesNotMatch');
    const { code } = await cluster.raw('GET', `/${Bucket}`, { headers: { 'X-Amz-Date': '20200101T000000Z' } });
    assert.equal(code, 'RequestTimeTooSkewed');
    assert.ok(!cluster.logged.includes(ADMIN.secretAccessKey));
  });

  it('refuses an x-amz- header that the signature leaves out', async () => {
    const Bucket = await cluster.bucket(['other']);
    for (const name of ['x-amz-meta-added', 'x-amz-copy-source', 'x-amz-acl']) {
      const { code, text } = await cluster.raw('PUT', `/${Bucket}/k`, {
        unsignedHeaders: { [name]: `${Bucket}/other` },
      });
      assert.equal(code, 'AccessDenied');
      assert.match(text, new RegExp(`${name} is in the request, and is not signed`));
    }
    assert.deepEqual(await cluster.keys(Bucket), ['other']);
  });

  it('honours a presigned URL for its own method and key, until it expires', async () => {
    const object = { Bucket: await cluster.bucket(['other']), Key: 'a b+ü' };
    const put = await getSignedUrl(cluster.s3, new PutObjectCommand({ ...object, Metadata: { a: 'b' } }));
    assert.equal((await fetch(put, { method: 'PUT', body: 'sent' })).status, 200);
    const read = new GetObjectCommand({ ...object, ResponseContentType: 'text/x-asked' });
    const get = await getSignedUrl(cluster.s3, read);
    const response = await fetch(get);
    const [type, meta] = ['content-type', 'x-amz-meta-a'].map((name) => response.headers.get(name));
    assert.deepEqual([await response.text(), type, meta], ['sent', 'text/x-asked', 'b']);
    assert.equal(await codeOf(await fetch(get.replace(/[^/]*\?/, 'other?'))), 'SignatureDoesNotMatch');
    assert.equal(await codeOf(await fetch(put, { method: 'DELETE' })), 'SignatureDoesNotMatch');
    const old = await getSignedUrl(cluster.s3, read, { expiresIn: 60, signingDate: new Date(Date.now() - 61_000) });
    assert.match(await (await fetch(old)).text(), /Request has expired/);
  });

  it('honours a URL presigned with Signature Version 2', async () => {
    const path = `/${await cluster.bucket(['k'])}/k`;
    function urlUntil(Expires: number) {
      const Signature = createHmac('sha1', ADMIN.secretAccessKey)
        .update(`GET\n\n\n${Expires}\n${path}`)
        .digest('base64');
      const query = new URLSearchParams({ AWSAccessKeyId: ADMIN.accessKeyId, Expires: String(Expires), Signature });
      return `${cluster.gateway.url}${path}?${query}`;
    }
    assert.equal(await (await fetch(urlUntil(2 ** 32))).text(), 'k');
    assert.equal(await codeOf(await fetch(urlUntil(1))), 'AccessDenied');
  });

  it('takes a POST form that its policy allows, and no other', async () => {
    const Bucket = await cluster.bucket();
    async function post(options: Partial<PresignedPostOptions>, text: string, changed: Record<string, string> = {}) {
      const { url, fields } = await createPresignedPost(cluster.s3, { Bucket, Key: 'up/${filename}', ...options });
      const body = new FormData();
      for (const [name, value] of Object.entries({ ...fields, ...changed })) body.append(name, value);
      body.append('file', new Blob([text]), 'ü.txt');
      return fetch(url, { method: 'POST', body });
    }
    const Conditions: PresignedPostOptions['Conditions'] = [['content-length-range', 2, 4]];
    assert.equal(await codeOf(await post({ Conditions }, 'too long')), 'EntityTooLarge');
    assert.equal(await codeOf(await post({ Conditions }, 's')), 'EntityTooSmall');
    assert.equal(await codeOf(await post({}, 'abc', { key: 'elsewhere' })), 'AccessDenied');
    assert.equal(await codeOf(await post({}, 'abc', { 'x-amz-meta-extra': '1' })), 'AccessDenied');
    assert.equal(await codeOf(await post({ Expires: -1 }, 'abc')), 'AccessDenied');
    assert.equal(await codeOf(await post({}, 'abc', { 'X-Amz-Signature': '0' })), 'SignatureDoesNotMatch');
    assert.deepEqual(await cluster.keys(Bucket), []);
    assert.equal((await post({ Conditions, Fields: { success_action_status: '201' } }, 'abc')).status, 201);
    assert.equal(await cluster.text(Bucket, 'up/ü.txt'), 'abc');
  });

  it('finds the bucket in the host name', async () => {
    const Bucket = await cluster.bucket(['dir/k']);
    const get = (Host: string, path: string) => cluster.raw('GET', path, { headers: { Host } });
    assert.equal((await get(`${Bucket}.s3.example.test:8333`, '/dir/k')).text, 'dir/k');
    assert.match((await get(`${Bucket}.localhost`, '/')).text, /<Key>dir\/k</);
    assert.equal((await get('s3.example.test', `/${Bucket}/dir/k`)).text, 'dir/k');
  });

  it("applies a bucket's CORS rules to preflights, answers and refusals", async () => {
    const Bucket = await cluster.bucket(['k']);
    const rule = { AllowedOrigins: ['https://*.example.test'], AllowedMethods: ['GET'], AllowedHeaders: ['x-amz-*'] };
    const origin = 'https://app.example.test';
    const preflight = (from: string, method: string) =>
      cluster.raw('OPTIONS', `/${Bucket}/k`, {
        keys: null,
        headers: {
          origin: from,
          'access-control-request-method': method,
          'access-control-request-headers': 'x-amz-date',
        },
      });
    assert.equal((await preflight(origin, 'GET')).status, 403);
    await cluster.s3.putBucketCors({ Bucket, CORSConfiguration: { CORSRules: [rule] } });
    assert.deepEqual((await cluster.s3.getBucketCors({ Bucket })).CORSRules, [rule]);
    assert.equal((await preflight(origin, 'GET')).headers['access-control-allow-headers'], 'x-amz-date');
    assert.equal((await preflight(origin, 'PUT')).status, 403);
    assert.equal((await preflight('https://example.invalid', 'GET')).status, 403);
    for (const keys of [ADMIN, null]) {
      const { headers } = await cluster.raw('GET', `/${Bucket}/k`, { keys, headers: { origin } });
      assert.equal(headers['access-control-allow-origin'], origin);
    }
  });

  it('serves TLS, which a policy can insist on', async () => {
    const [certFile, keyFile] = [cluster.path('cert.pem'), cluster.path('key.pem')];
    const request =
      'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=sfs -addext subjectAltName=IP:127.0.0.1';
    execFileSync('openssl', [...request.split(' '), '-out', certFile, '-keyout', keyFile], { stdio: 'pipe' });
    const [cert, key] = [readFileSync(certFile), readFileSync(keyFile)];
    const gateway = await cluster.startGateway({ tls: { cert, key } });
    const secure = cluster.client(ADMIN, { requestHandler: { httpsAgent: { ca: cert } } }, gateway);
    const Bucket = await cluster.bucket();
    const Condition = { Bool: { 'aws:SecureTransport': false } };
    const Statement = {
      Effect: 'Deny',
      Principal: '*',
      Action: 's3:*',
      Resource: `arn:aws:s3:::${Bucket}/*`,
      Condition,
    };
    await secure.putBucketPolicy({ Bucket, Policy: JSON.stringify({ Statement }) });
    await secure.putObject({ Bucket, Key: 'k', Body: 'private' });
    assert.equal(await (await secure.getObject({ Bucket, Key: 'k' })).Body!.transformToString(), 'private');
    await refused(cluster.text(Bucket, 'k'), 'AccessDenied');
    await assert.rejects(cluster.startGateway({ tls: { cert, key: cert } }), /cannot use the TLS certificate/);
  });
});
