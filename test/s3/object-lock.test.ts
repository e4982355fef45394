import assert from 'node:assert/strict';
import { callTree } from '../../client/metadata/tree-calls.js';
import { PathEdit } from '../../proto/generated/trees.js';
import { waitFor } from '../support/process.js';
import { refused, useS3 } from '../support/s3.js';
import { histories, lockedBucket, put, setVersioning, useMount } from '../support/s3-versions.js';

const DAY_MS = 86_400_000;
const inDays = (days: number) => new Date(Math.floor(Date.now() / 1000) * 1000 + days * DAY_MS);
const retained = (ObjectLockMode: string, until = inDays(2)) => ({ ObjectLockMode, ObjectLockRetainUntilDate: until });

describe('S3 object lock', () => {
  const cluster = useS3();

  async function lockedObject(lock: object) {
    const Bucket = await lockedBucket(cluster);
    return { Bucket, Key: 'k', VersionId: await put(cluster, Bucket, 'k', 'kept', lock) };
  }

  it('lets nobody remove or shorten compliance retention, and lets the key go on above it', async () => {
    const { s3 } = cluster;
    const version = await lockedObject(retained('COMPLIANCE'));
    const bypass = { ...version, BypassGovernanceRetention: true };
    const retain = (Retention: object) => s3.putObjectRetention({ ...bypass, Retention });
    await refused(s3.deleteObject(bypass), 'AccessDenied', /compliance retention until/);
    await refused(retain({ Mode: 'COMPLIANCE', RetainUntilDate: inDays(1) }), 'AccessDenied');
    await refused(retain({ Mode: 'GOVERNANCE', RetainUntilDate: inDays(9) }), 'AccessDenied');
    await refused(retain({}), 'AccessDenied');
    await refused(setVersioning(cluster, version.Bucket, 'Suspended'), 'InvalidBucketState');

    const other = await put(cluster, version.Bucket, 'k', 'newer');
    await s3.deleteObject({ Bucket: version.Bucket, Key: 'k' });
    const Retention = { Mode: 'COMPLIANCE', RetainUntilDate: inDays(3) };
    await retain(Retention);
    assert.deepEqual((await s3.getObjectRetention(version)).Retention, Retention);
    const Objects = [version.VersionId, other].map((VersionId) => ({ Key: 'k', VersionId }));
    const { Errors, Deleted } = await s3.deleteObjects({ ...bypass, Delete: { Objects } });
    assert.deepEqual([Errors?.map(({ Code }) => Code), Deleted], [['AccessDenied'], [Objects[1]]]);
    assert.deepEqual(await histories(cluster, version.Bucket), { k: [null, 'kept'] });
  });

  it('lifts governance retention only for who asks to bypass it, and may', async () => {
    const version = await lockedObject(retained('GOVERNANCE'));
    const bypass = { ...version, BypassGovernanceRetention: true };
    const writer = await cluster.user('writer', { actions: ['Read', 'Write'] });
    await refused(cluster.s3.deleteObject(version), 'AccessDenied');
    await refused(writer.deleteObject(bypass), 'AccessDenied');
    await refused(writer.putObjectRetention({ ...bypass, Retention: {} }), 'AccessDenied');
    await cluster.s3.putObjectRetention({ ...bypass, Retention: { Mode: 'GOVERNANCE', RetainUntilDate: inDays(1) } });
    await cluster.s3.deleteObject(bypass);
    assert.deepEqual(await histories(cluster, version.Bucket), {});
  });

  it('holds a version until its legal hold is lifted, and until its time is up', async () => {
    const { s3 } = cluster;
    const until = new Date(Date.now() + 1000);
    const version = await lockedObject({ ObjectLockLegalHoldStatus: 'ON' });
    await s3.putObjectRetention({ ...version, Retention: { Mode: 'COMPLIANCE', RetainUntilDate: inDays(3 / 86_400) } });
    assert.equal((await s3.headObject(version)).ObjectLockLegalHoldStatus, 'ON');
    await refused(s3.deleteObject({ ...version, BypassGovernanceRetention: true }), 'AccessDenied', /legal hold/);
    await s3.putObjectLegalHold({ ...version, LegalHold: { Status: 'OFF' } });
    await waitFor('the retention to end', () => s3.deleteObject(version).catch(() => false));
    assert.ok(Date.now() > until.getTime());
  });

  it("gives puts, copies and multipart uploads the bucket's default", async () => {
    const { s3 } = cluster;
    const Bucket = 'locked-from-birth';
    await s3.createBucket({ Bucket, ObjectLockEnabledForBucket: true });
    const Rule = { DefaultRetention: { Mode: 'GOVERNANCE', Days: 5 } } as const;
    await s3.putObjectLockConfiguration({ Bucket, ObjectLockConfiguration: { ObjectLockEnabled: 'Enabled', Rule } });
    assert.deepEqual((await s3.getObjectLockConfiguration({ Bucket })).ObjectLockConfiguration?.Rule, Rule);
    await put(cluster, Bucket, 'put');
    await s3.copyObject({ Bucket, Key: 'copy', CopySource: `${Bucket}/put` });
    const upload = {
      Bucket,
      Key: 'parts',
      UploadId: (await s3.createMultipartUpload({ Bucket, Key: 'parts' })).UploadId,
    };
    const { ETag } = await s3.uploadPart({ ...upload, PartNumber: 1, Body: 'part' });
    await s3.completeMultipartUpload({ ...upload, MultipartUpload: { Parts: [{ ETag, PartNumber: 1 }] } });
    for (const Key of ['put', 'copy', 'parts']) {
      const { VersionId, ObjectLockRetainUntilDate } = await s3.headObject({ Bucket, Key });
      assert.equal(Math.round((ObjectLockRetainUntilDate!.getTime() - Date.now()) / DAY_MS), 5);
      await refused(s3.deleteObject({ Bucket, Key, VersionId }), 'AccessDenied');
    }
  });

  it('refuses a lock that it would not keep, and stores nothing', async () => {
    const [plain, locked] = [await cluster.bucket(), await lockedBucket(cluster)];
    await refused(put(cluster, plain, 'k', '', retained('COMPLIANCE')), 'InvalidRequest');
    await refused(
      cluster.s3.createMultipartUpload({ Bucket: plain, Key: 'k', ObjectLockLegalHoldStatus: 'ON' }),
      'InvalidRequest',
    );
    await refused(cluster.s3.createBucket({ Bucket: plain, ObjectLockEnabledForBucket: true }), 409);
    await refused(put(cluster, locked, 'k', '', retained('COMPLIANCE', inDays(-1))), 'InvalidArgument', /future/);
    await refused(put(cluster, locked, 'k', '', retained('compliance')), 'InvalidArgument');
    await refused(put(cluster, locked, 'k', '', { ObjectLockMode: 'COMPLIANCE' }), 'InvalidArgument');
    for (const date of ['2099-02-31T00:00:00Z', 'May 2099']) {
      const headers = { 'x-amz-object-lock-mode': 'COMPLIANCE', 'x-amz-object-lock-retain-until-date': date };
      assert.equal((await cluster.raw('PUT', `/${locked}/k`, { headers, body: 'x' })).code, 'InvalidArgument');
    }
    await refused(lockedBucket(cluster, { Mode: 'COMPLIANCE', Days: 0 }), 'InvalidRetentionPeriod');
    await refused(lockedBucket(cluster, { Mode: 'COMPLIANCE', Days: 1, Years: 1 }), 'MalformedXML');
    assert.deepEqual([await cluster.keys(plain), await cluster.keys(locked)], [[], []]);
  });

  it('binds a client that writes by path', async () => {
    const { Bucket } = await lockedObject(retained('GOVERNANCE'));
    await assert.rejects(cluster.gateway.client.writeFile(`/${Bucket}/k`, [Buffer.from('new')]), { code: 'EPERM' });
    assert.deepEqual(await histories(cluster, Bucket), { k: ['kept'] });
  });

  it("binds sync's edits of a key that ends in a slash, which keep its versions", async () => {
    const { client } = cluster.gateway;
    const Bucket = await lockedBucket(cluster);
    await put(cluster, Bucket, 'source/', 'new');
    await put(cluster, Bucket, 'locked/', 'kept', retained('COMPLIANCE'));
    for (const key of ['changed/', 'emptied/']) await put(cluster, Bucket, key, 'old');
    const source = await client.stat(`/${Bucket}/source`);
    async function edit(name: string, inode = source) {
      const expected = await client.stat(`/${Bucket}/${name}`).catch(() => undefined);
      const fields = { path: Buffer.from(`/${Bucket}/${name}`), inode, expected, onlyAttributes: !!expected };
      await callTree(client.session, 'edit', { edits: [PathEdit.create(fields)] });
    }
    await assert.rejects(edit('locked'), { code: 'EPERM' });
    await edit('changed');
    await edit('emptied', { ...source, object: { ...source.object!, etag: '', implied: true } });
    await edit('made');
    assert.notEqual((await cluster.s3.headObject({ Bucket, Key: 'made/' })).VersionId ?? 'null', 'null');
    assert.deepEqual(await histories(cluster, Bucket), {
      'changed/': ['new', 'old'],
      'emptied/': [null, 'old'],
      'locked/': ['kept'],
      'made/': ['new'],
      'source/': ['new'],
    });
  });

  describe('on the mount', () => {
    const shared = useMount(cluster);

    it('refuses every change to a locked file, even by root', async () => {
      const version = await lockedObject({ ObjectLockLegalHoldStatus: 'ON' });
      const { Bucket } = version;
      await shared.mount.python(`
        os.chdir('${Bucket}')
        write('other', b'other')
        fails('EPERM', os.open, 'k', os.O_WRONLY)
        fails('EPERM', os.truncate, 'k', 0)
        fails('EPERM', os.unlink, 'k')
        fails('EPERM', os.rename, 'k', 'j')
        fails('EPERM', os.rename, 'other', 'k')
        fails('EPERM', renameat2, 'other', 'k', 2)
        fails('EPERM', os.setxattr, 'k', 'user.s3.content-type', b'text/html')
        fails('EPERM', os.rename, '../${Bucket}', '../elsewhere')
        equal(read('k'), b'kept')
      `);
      assert.deepEqual(await histories(cluster, Bucket), { k: ['kept'], other: ['other'] });
      await cluster.s3.putObjectLegalHold({ ...version, LegalHold: { Status: 'OFF' } });
      await shared.mount.sh(`rm ${Bucket}/k`);
    });

    it('refuses a write through a handle that was open before the lock', async () => {
      const version = await lockedObject({});
      const writer = shared.sandbox.startPython(
        `
        fd = os.open('${version.Bucket}/k', os.O_WRONLY)
        print('open')
        while not os.path.exists('${version.Bucket}/go'): time.sleep(0.02)
        os.write(fd, b'lost')
        fails('EPERM', os.close, fd)
        `,
        'mnt',
      );
      await writer.printed(/open/);
      await cluster.s3.putObjectLegalHold({ ...version, LegalHold: { Status: 'ON' } });
      await put(cluster, version.Bucket, 'go');
      await writer.succeeded();
      assert.deepEqual((await histories(cluster, version.Bucket)).k, ['kept']);
      await shared.mount.sh(`[ "$(cat ${version.Bucket}/k)" = kept ] && sync .`);
    });

    it("retains what the mount wrote by the bucket's default, without stopping the writer", async () => {
      const Bucket = await lockedBucket(cluster, { Mode: 'COMPLIANCE', Years: 1 });
      await shared.mount.sh(`printf 1 > ${Bucket}/log`);
      const { VersionId } = await cluster.s3.headObject({ Bucket, Key: 'log' });
      await shared.mount.sh(`printf 2 >> ${Bucket}/log; rm ${Bucket}/log`);
      assert.deepEqual(await histories(cluster, Bucket), { log: [null, '12', '1'] });
      const { Versions = [] } = await cluster.s3.listObjectVersions({ Bucket });
      assert.equal(Versions[1]?.VersionId, VersionId);
      for (const kept of Versions)
        await refused(cluster.s3.deleteObject({ Bucket, Key: 'log', VersionId: kept.VersionId }), 403);
    });
  });
});
