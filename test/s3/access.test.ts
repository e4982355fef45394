import assert from 'node:assert/strict';
import { GetObjectCommand, type S3 } from '@aws-sdk/client-s3';
import { STS, type AssumeRoleRequest } from '@aws-sdk/client-sts';
import { getSignedUrl } from '@aws-sdk/s3-request-presigner';
import { IdentityKind } from '../../proto/generated/objects.js';
import { Sessions } from '../../server/s3/auth/sessions.js';
import { ROUTES } from '../../server/s3/routes.js';
import { beginRequest, keysOf, refused, REGION, useS3, type Keys } from '../support/s3.js';

const DENIED = 'AccessDenied';
const policy = (...Statement: object[]) => JSON.stringify({ Version: '2012-10-17', Statement });

describe('access to S3', () => {
  const cluster = useS3();
  const anonymously = async (method: string, path: string) =>
    (await cluster.raw(method, path, { keys: null, headers: { 'content-length': 0 } })).status;
  const get = async (s3: S3, Bucket: string, Key: string) =>
    (await s3.getObject({ Bucket, Key })).Body!.transformToString();

  /** Each statement is for everyone and for all of the bucket, unless it says otherwise. */
  function setPolicy(Bucket: string, ...statements: object[]) {
    const usual = { Effect: 'Allow', Principal: '*', Resource: [`arn:aws:s3:::${Bucket}`, `arn:aws:s3:::${Bucket}/*`] };
    return cluster.s3.putBucketPolicy({ Bucket, Policy: policy(...statements.map((one) => ({ ...usual, ...one }))) });
  }

  it('refuses every operation to anonymous requests, and to a user with no rights', async () => {
    const Bucket = await cluster.bucket(['k']);
    await cluster.user('idle');
    const bodies: Record<string, string> = {
      tagging: '<Tagging><TagSet/></Tagging>',
      delete: '<Delete><Object><Key>k</Key></Object></Delete>',
      retention: '<Retention/>',
      'legal-hold': '<LegalHold><Status>OFF</Status></LegalHold>',
    };
    const paths = { service: '/', bucket: `/${Bucket}`, object: `/${Bucket}/k` };
    for (const [level, routes] of Object.entries(ROUTES)) {
      for (const { method, selector = '' } of routes.filter(({ action }) => action)) {
        for (const keys of [null, keysOf('idle')]) {
          const path = paths[level as keyof typeof paths] + (selector && `?${selector}=2`);
          const body = /PUT|POST/.test(method) ? bodies[selector] : undefined;
          const { status, text } = await cluster.raw(method, path, { keys, body });
          assert.ok(
            status === 403 || text.includes('<Error><Key>k</Key><Code>AccessDenied'),
            `${method} ${path}: ${text}`,
          );
        }
      }
    }
    assert.equal(await cluster.text(Bucket, 'k'), 'k');
  });

  it("confines a user to its actions' buckets and prefixes", async () => {
    const [Bucket, other] = [await cluster.bucket(['in/a', 'out']), await cluster.bucket(['in/a'])];
    const s3 = await cluster.user('scoped', {
      actions: ['Read', 'Write', 'List'].map((right) => `${right}:${Bucket}/in/*`),
    });
    assert.deepEqual(
      (await s3.listBuckets()).Buckets?.map(({ Name }) => Name),
      [Bucket],
    );
    await s3.headBucket({ Bucket });
    await s3.copyObject({ Bucket, Key: 'in/b', CopySource: `${Bucket}/in/a` });
    assert.equal((await s3.listObjectsV2({ Bucket, Prefix: 'in/' })).KeyCount, 2);
    await refused(s3.listObjectsV2({ Bucket }), DENIED);
    await refused(s3.copyObject({ Bucket, Key: 'in/c', CopySource: `${Bucket}/out` }), DENIED);
    await refused(s3.copyObject({ Bucket, Key: 'in/c', CopySource: `${other}/in/a` }), DENIED);
    await refused(s3.putObject({ Bucket, Key: 'in/c', Body: '', ACL: 'public-read' }), DENIED, /PutObjectAcl/);
    await refused(s3.createBucket({ Bucket: 'its-own' }), DENIED);
    await s3.deleteObjects({ Bucket, Delete: { Objects: [{ Key: 'in/a' }, { Key: 'out' }] } });
    assert.deepEqual(await cluster.keys(Bucket), ['in/b', 'out']);
  });

  it("applies a bucket's policy from the very next request, through any gateway", async () => {
    const Bucket = await cluster.bucket(['k']);
    const second = await cluster.startGateway();
    const status = async () => (await fetch(`${second.url}/${Bucket}/k`)).status;
    assert.equal(await status(), 403);
    await setPolicy(Bucket, { Action: 's3:GetObject', Condition: { IpAddress: { 'aws:SourceIp': '127.0.0.0/8' } } });
    assert.equal(await status(), 200);
    await cluster.s3.deleteBucketPolicy({ Bucket });
    assert.equal(await status(), 403);
    await refused(cluster.s3.getBucketPolicy({ Bucket }), 'NoSuchBucketPolicy');
  });

  it('stores nothing of an upload whose user loses the right on the way', async () => {
    const Bucket = await cluster.bucket();
    await cluster.user('leaver', { actions: ['Write'] });
    const headers = { 'x-amz-content-sha256': 'UNSIGNED-PAYLOAD', expect: '100-continue' };
    const { outgoing, answer } = beginRequest(cluster.gateway.url, 'PUT', `/${Bucket}/k`, {
      keys: keysOf('leaver'),
      headers,
    });
    await new Promise((resolve) => outgoing.on('continue', resolve).flushHeaders());
    await cluster.user('leaver');
    outgoing.end('late');
    assert.equal((await answer).code, DENIED);
    assert.deepEqual(await cluster.keys(Bucket), []);
  });

  it('keeps the old policy when a new one is malformed', async () => {
    const Bucket = await cluster.bucket(['k']);
    await setPolicy(Bucket, { Action: 's3:ListBucket' });
    const { Policy } = await cluster.s3.getBucketPolicy({ Bucket });
    await refused(setPolicy(Bucket, { Action: 's3:*', Conditions: {} }), 'MalformedPolicy', /"Conditions"/);
    const stranger = { Action: 's3:*', Principal: { AWS: 'arn:aws:iam:::user/nobody' } };
    await refused(setPolicy(Bucket, stranger), 'MalformedPolicy', /no principal/);
    assert.equal((await cluster.s3.getBucketPolicy({ Bucket })).Policy, Policy);
    assert.deepEqual([await anonymously('GET', `/${Bucket}`), await anonymously('GET', `/${Bucket}/k`)], [200, 403]);
  });

  it("denies even an administrator, who can still mend the bucket's policy", async () => {
    const [Bucket, other] = [await cluster.bucket(['k']), await cluster.bucket()];
    await setPolicy(Bucket, { Effect: 'Deny', Action: 's3:*' });
    await refused(cluster.text(Bucket, 'k'), DENIED);
    await refused(cluster.s3.copyObject({ Bucket: other, Key: 'k', CopySource: `${Bucket}/k` }), DENIED);
    await cluster.s3.deleteBucketPolicy({ Bucket });
    assert.equal(await cluster.text(Bucket, 'k'), 'k');
  });

  it('goes by the tags that an object has, and by those that a request gives it', async () => {
    const Bucket = await cluster.bucket(['untagged']);
    const s3 = await cluster.user('tagger');
    await setPolicy(
      Bucket,
      { Action: 's3:GetObject', Condition: { StringEquals: { 's3:ExistingObjectTag/share': 'yes' } } },
      { Action: 's3:PutObject*', Condition: { StringLike: { 's3:RequestObjectTag/share': '*' } } },
    );
    await refused(s3.putObject({ Bucket, Key: 'k', Body: 'k' }), DENIED);
    const object = { Bucket, Key: 'k' };
    const { UploadId } = await s3.createMultipartUpload({ ...object, Tagging: 'share=yes' });
    const { ETag } = await s3.uploadPart({ ...object, UploadId, PartNumber: 1, Body: 'shared' });
    await s3.completeMultipartUpload({ ...object, UploadId, MultipartUpload: { Parts: [{ PartNumber: 1, ETag }] } });
    assert.equal(await get(s3, Bucket, 'k'), 'shared');
    for (const key of ['untagged', 'absent']) await refused(get(s3, Bucket, key), DENIED);
    await refused(s3.putObjectTagging({ ...object, Tagging: { TagSet: [] } }), DENIED);
    await s3.putObjectTagging({ ...object, Tagging: { TagSet: [{ Key: 'share', Value: 'no' }] } });
    await refused(get(s3, Bucket, 'k'), DENIED);
  });

  it('opens a bucket or an object by a canned ACL, which a copy or a new PUT does not carry', async () => {
    const { s3 } = cluster;
    const Bucket = await cluster.bucket(['private']);
    const statuses = (...keys: string[]) => Promise.all(keys.map((key) => anonymously('GET', `/${Bucket}/${key}`)));
    await s3.putObject({ Bucket, Key: 'public', Body: '', ACL: 'public-read' });
    await s3.copyObject({ Bucket, Key: 'copy', CopySource: `${Bucket}/public` });
    assert.deepEqual(await statuses('', 'private', 'public', 'copy', 'absent'), [403, 403, 200, 403, 403]);
    assert.match((await s3.getObjectAcl({ Bucket, Key: 'public' })).Grants![0]!.Grantee!.URI!, /AllUsers$/);

    await s3.copyObject({ Bucket, Key: 'public', CopySource: `${Bucket}/public`, MetadataDirective: 'REPLACE' });
    await s3.putObjectAcl({ Bucket, Key: 'copy', ACL: 'public-read' });
    await s3.putObjectAcl({ Bucket, Key: 'private', ACL: 'authenticated-read' });
    await s3.putBucketAcl({ Bucket, ACL: 'public-read' });
    assert.deepEqual(await statuses('', 'private', 'public', 'copy', 'absent'), [200, 403, 403, 200, 404]);
    assert.equal(await get(await cluster.user('signed'), Bucket, 'private'), 'private');
    assert.equal(await anonymously('PUT', `/${Bucket}/new`), 403);
    await s3.putBucketAcl({ Bucket, ACL: 'public-read-write' });
    assert.equal(await anonymously('PUT', `/${Bucket}/new`), 200);
    await refused(s3.putBucketAcl({ Bucket, ACL: 'public' as 'private' }), 'InvalidArgument');
  });

  it('blocks public access in each of its four ways', async () => {
    const { s3 } = cluster;
    const Bucket = await cluster.bucket();
    const block = (setting: string) =>
      s3.putPublicAccessBlock({ Bucket, PublicAccessBlockConfiguration: { [setting]: true } });
    const statuses = () => Promise.all(['', 'k'].map((key) => anonymously('GET', `/${Bucket}/${key}`)));
    await s3.putObject({ Bucket, Key: 'k', Body: '', ACL: 'public-read' });
    await setPolicy(Bucket, { Action: 's3:ListBucket' });
    assert.equal((await s3.getBucketPolicyStatus({ Bucket })).PolicyStatus?.IsPublic, true);
    await block('IgnorePublicAcls');
    assert.deepEqual(await statuses(), [200, 403]);
    await block('RestrictPublicBuckets');
    assert.deepEqual(await statuses(), [403, 200]);
    await block('BlockPublicAcls');
    await refused(s3.putObject({ Bucket, Key: 'k', Body: '', ACL: 'public-read' }), DENIED);
    await refused(s3.putBucketAcl({ Bucket, ACL: 'authenticated-read' }), DENIED);
    await block('BlockPublicPolicy');
    await refused(setPolicy(Bucket, { Action: 's3:GetObject' }), DENIED);
    await s3.deletePublicAccessBlock({ Bucket });
    await refused(s3.getPublicAccessBlock({ Bucket }), 'NoSuchPublicAccessBlockConfiguration');
  });

  it('keeps accounts apart, until one lets another in', async () => {
    const [red, blue] = [
      await cluster.user('red', { account: 'reds', actions: ['Admin'] }),
      await cluster.user('blue', { account: 'blues', actions: ['Admin'] }),
    ];
    const Bucket = 'of-the-reds';
    await red.createBucket({ Bucket });
    await refused(blue.createBucket({ Bucket }), 'BucketAlreadyExists');
    await refused(blue.listObjectsV2({ Bucket }), DENIED);
    assert.deepEqual((await blue.listBuckets()).Buckets ?? [], []);
    await red.putBucketAcl({ Bucket, GrantWrite: 'id=blues' });
    await blue.putObject({ Bucket, Key: 'k', Body: 'from blue' });
    await refused(get(red, Bucket, 'k'), DENIED);
    assert.deepEqual([await get(blue, Bucket, 'k'), await cluster.text(Bucket, 'k')], ['from blue', 'from blue']);

    const enforced = { Bucket, OwnershipControls: { Rules: [{ ObjectOwnership: 'BucketOwnerEnforced' as const }] } };
    await refused(red.putBucketOwnershipControls(enforced), 'InvalidBucketAclWithObjectOwnership');
    await red.putBucketAcl({ Bucket, ACL: 'private' });
    await red.putBucketOwnershipControls(enforced);
    assert.equal(await get(red, Bucket, 'k'), 'from blue');
    await refused(get(blue, Bucket, 'k'), DENIED);
    await refused(red.putObject({ Bucket, Key: 'k', Body: '', ACL: 'public-read' }), 'AccessControlListNotSupported');
  });

  describe('with temporary credentials', () => {
    const RoleArn = 'arn:aws:iam::000000000000:role/reader';
    const stsAs = (credentials: Keys) => new STS({ endpoint: cluster.gateway.url, region: REGION, credentials });
    const Condition = { StringEquals: { 'sts:ExternalId': 'agreed' } };
    const Principal = { AWS: 'arn:aws:iam:::user/trusted' };
    const trustPolicy = policy({ Effect: 'Allow', Principal, Action: 'sts:AssumeRole', Condition });
    const makeRole = (id: string) =>
      cluster.user('reader', { kind: IdentityKind.ROLE, credentials: [], id, actions: ['Read'], trustPolicy });
    beforeEach(() => Promise.all([cluster.user('trusted', { actions: ['Write'] }), makeRole('first')]));

    async function assume(more: Partial<AssumeRoleRequest> = {}, user = 'trusted'): Promise<Keys> {
      const request = { RoleArn, RoleSessionName: 'job', ExternalId: 'agreed', ...more };
      const { AccessKeyId, SecretAccessKey, SessionToken } = (await stsAs(keysOf(user)).assumeRole(request))
        .Credentials!;
      return { accessKeyId: AccessKeyId!, secretAccessKey: SecretAccessKey!, sessionToken: SessionToken };
    }

    it("gives a session the role's rights and none of its user's, on every gateway", async () => {
      const [Bucket, keys] = [await cluster.bucket(['k']), await assume()];
      const s3 = cluster.client(keys, {}, await cluster.startGateway());
      assert.equal(await get(s3, Bucket, 'k'), 'k');
      assert.equal((await fetch(await getSignedUrl(s3, new GetObjectCommand({ Bucket, Key: 'k' })))).status, 200);
      await refused(s3.putObject({ Bucket, Key: 'k', Body: '' }), DENIED);
      assert.equal((await stsAs(keys).getCallerIdentity()).Arn, 'arn:aws:sts::000000000000:assumed-role/reader/job');
    });

    it("lets a session's policy narrow those rights, and never widen them", async () => {
      const Bucket = await cluster.bucket(['a', 'b']);
      const Policy = policy({ Effect: 'Allow', Action: 's3:*', Resource: `arn:aws:s3:::${Bucket}/a` });
      const s3 = cluster.client(await assume({ Policy }));
      assert.equal(await get(s3, Bucket, 'a'), 'a');
      await refused(get(s3, Bucket, 'b'), DENIED);
      await refused(s3.deleteObject({ Bucket, Key: 'a' }), DENIED);
    });

    it('refuses whom the role does not trust, and what it cannot honour', async () => {
      await refused(assume({}, 'admin'), DENIED);
      await refused(assume({ ExternalId: 'guessed' }), DENIED);
      await refused(assume({ RoleArn: `${RoleArn}2` }), DENIED);
      await refused(assume({ DurationSeconds: 50_000 }), 'ValidationError');
      await refused(assume({ Policy: '{"Statement": 1}' }), 400, /Invalid policy/);
      await refused(assume({ PolicyArns: [{ arn: 'arn:aws:iam::aws:policy/ReadOnly' }] }), 'NotImplemented');
    });

    it('ends a session with its role, and takes no token that is altered, misplaced or expired', async () => {
      const [Bucket, keys, others] = [await cluster.bucket(['k']), await assume(), await assume()];
      const read = (changed: Partial<Keys>) => get(cluster.client({ ...keys, ...changed }), Bucket, 'k');
      await refused(read({ sessionToken: undefined }), 'InvalidAccessKeyId');
      await refused(read({ sessionToken: `x${keys.sessionToken}` }), 'InvalidToken');
      await refused(read({ sessionToken: others.sessionToken }), 'InvalidToken');
      await refused(read({ secretAccessKey: others.secretAccessKey }), 'SignatureDoesNotMatch');
      const openIn = (seconds: number) =>
        new Sessions(cluster.access.secret).open(keys.accessKeyId, keys.sessionToken!, Date.now() + seconds * 1000);
      assert.equal(openIn(3000).secretKey, keys.secretAccessKey);
      assert.throws(() => openIn(3601), { reason: 'ExpiredToken' });
      await makeRole('second');
      await refused(read({}), 'InvalidToken');
    });
  });
});
