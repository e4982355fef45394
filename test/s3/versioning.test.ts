import assert from 'node:assert/strict';
import { refused, useS3 } from '../support/s3.js';
import {
  histories,
  listVersions,
  put,
  requireSound,
  setVersioning,
  useMount,
  versionedBucket,
} from '../support/s3-versions.js';
import { SFS } from '../support/sandbox.js';
import { Random } from '../support/sim/random.js';

describe('S3 versioning', () => {
  const cluster = useS3();

  it('makes the delete marker current again when the newest version is deleted by id', async () => {
    const { s3 } = cluster;
    const Bucket = await versionedBucket(cluster);
    const object = { Bucket, Key: 'a/b' };
    const first = await put(cluster, Bucket, 'a/b', 'one');
    const marker = await s3.deleteObject(object);
    assert.equal(marker.DeleteMarker, true);
    await s3.deleteObject({ ...object, VersionId: await put(cluster, Bucket, 'a/b', 'two') });

    const { status, code, headers } = await cluster.raw('GET', `/${Bucket}/a/b`);
    assert.deepEqual([status, code, headers['x-amz-delete-marker']], [404, 'NoSuchKey', 'true']);
    assert.equal(headers['x-amz-version-id'], marker.VersionId);
    assert.deepEqual(await cluster.keys(Bucket), []);
    await refused(s3.getObject({ ...object, VersionId: marker.VersionId }), 'MethodNotAllowed');
    await refused(s3.deleteBucket({ Bucket }), 'BucketNotEmpty');

    assert.equal((await s3.deleteObject({ ...object, VersionId: marker.VersionId })).DeleteMarker, true);
    assert.equal(await cluster.text(Bucket, 'a/b'), 'one');
    assert.equal((await s3.headObject(object)).VersionId, first);
    await s3.deleteObject({ ...object, VersionId: first });
    await s3.deleteBucket({ Bucket });
  });

  it('reads, copies and tags by version, each with its own metadata', async () => {
    const { s3 } = cluster;
    const Bucket = await versionedBucket(cluster);
    const VersionId = await put(cluster, Bucket, 'k', 'old', { Metadata: { age: 'old' }, Tagging: 'n=1' });
    const old = { Bucket, Key: 'k', VersionId };
    const before = await s3.headObject(old);
    await put(cluster, Bucket, 'k', 'newer');
    const { ETag, LastModified, Metadata } = await s3.headObject(old);
    assert.deepEqual([ETag, LastModified, Metadata], [before.ETag, before.LastModified, { age: 'old' }]);
    assert.equal(await cluster.text(Bucket, 'k', { VersionId, Range: 'bytes=1-' }), 'ld');

    await s3.putObjectTagging({ ...old, Tagging: { TagSet: [{ Key: 'n', Value: '2' }] } });
    assert.deepEqual((await s3.getObjectTagging(old)).TagSet, [{ Key: 'n', Value: '2' }]);
    assert.deepEqual((await s3.getObjectTagging({ Bucket, Key: 'k' })).TagSet, []);

    const copy = await s3.copyObject({ Bucket, Key: 'k', CopySource: `${Bucket}/k?versionId=${VersionId}` });
    assert.equal(copy.CopySourceVersionId, VersionId);
    await s3.copyObject({ Bucket, Key: 'k', CopySource: `${Bucket}/k`, MetadataDirective: 'REPLACE' });
    assert.deepEqual(await histories(cluster, Bucket), { k: ['old', 'old', 'newer', 'old'] });
    assert.deepEqual((await s3.headObject({ ...old, VersionId: copy.VersionId })).Metadata, { age: 'old' });
  });

  it('makes no second version of a retried CompleteMultipartUpload', async () => {
    const { s3 } = cluster;
    const object = { Bucket: await versionedBucket(cluster), Key: 'k' };
    const upload = { ...object, UploadId: (await s3.createMultipartUpload(object)).UploadId };
    const { ETag } = await s3.uploadPart({ ...upload, PartNumber: 1, Body: 'part' });
    const complete = () =>
      s3.completeMultipartUpload({ ...upload, MultipartUpload: { Parts: [{ ETag, PartNumber: 1 }] } });
    const { VersionId } = await complete();
    assert.ok(VersionId);
    assert.equal((await complete()).VersionId, VersionId);
    assert.deepEqual(await histories(cluster, object.Bucket), { k: ['part'] });
  });

  it('refuses bad ids and documents, and a version that a directory keeps from coming back', async () => {
    const { s3 } = cluster;
    const Bucket = await versionedBucket(cluster, ['a']);
    await refused(s3.getObject({ Bucket, Key: 'a', VersionId: 'nonsense' }), 'InvalidArgument');
    await refused(s3.deleteObject({ Bucket, Key: 'a', VersionId: 'nonsense' }), 'InvalidArgument');
    await refused(s3.getObject({ Bucket, Key: 'a', VersionId: '00000000ffffffff' }), 'NoSuchVersion');
    await refused(setVersioning(cluster, Bucket, 'On' as never), 'MalformedXML');
    await refused(s3.listObjectVersions({ Bucket, VersionIdMarker: 'null' }), 'InvalidArgument');

    const { VersionId } = await s3.deleteObject({ Bucket, Key: 'a' });
    await put(cluster, Bucket, 'a/b');
    await refused(s3.deleteObject({ Bucket, Key: 'a', VersionId }), 'ExistingObjectIsDirectory');
    assert.deepEqual(await histories(cluster, Bucket), { a: [null, 'a'], 'a/b': ['a/b'] });
  });

  for (const seed of [1, 2]) {
    it(`agrees with a model over random puts, deletes and suspensions, at any page size (seed ${seed})`, async () => {
      const { s3 } = cluster;
      const random = new Random(seed);
      const keys = ['d+', 'd/', 'd/e/f', 'd/x', 'd1', 'é'];
      const Bucket = await cluster.bucket();
      const model = new Map(keys.map((key) => [key, [] as { id: string; text: string | null }[]]));
      let status = '';
      for (let step = 0; step < 110; step++) {
        const Key = random.pick(keys);
        const versions = model.get(Key)!;
        const without = (id: string) => versions.filter((version) => version.id !== id);
        if (step % 15 === 8) {
          await setVersioning(cluster, Bucket, (status = step % 45 === 38 ? 'Suspended' : 'Enabled'));
        } else if (random.chance(0.5)) {
          const id = await put(cluster, Bucket, Key, `text ${step}`);
          assert.equal(id !== 'null', status === 'Enabled');
          model.set(Key, [{ id, text: `text ${step}` }, ...without(id)]);
        } else if (versions.length > 0 && random.chance(0.55)) {
          const { id } = random.chance(0.5) ? versions[0]! : random.pick(versions);
          await s3.deleteObject({ Bucket, Key, VersionId: id });
          model.set(Key, without(id));
        } else {
          const id = (await s3.deleteObject({ Bucket, Key })).VersionId;
          model.set(Key, status ? [{ id: id!, text: null }, ...without(id!)] : []);
        }
        assert.deepEqual(
          await cluster.keys(Bucket),
          keys.filter((key) => model.get(key)![0]?.text),
          `step ${step}`,
        );
      }
      const all = keys.flatMap((key) =>
        model.get(key)!.map(({ id, text }, index) => ({ key, id, isMarker: !text, isLatest: index === 0 })),
      );
      for (const size of ['1', '2', '7', '1000']) {
        assert.deepEqual(await listVersions(cluster, Bucket, { 'max-keys': size }), all);
        const rolled = await listVersions(cluster, Bucket, { 'max-keys': size, delimiter: '/' });
        assert.deepEqual(
          rolled.filter(({ id }) => id),
          all.filter(({ key }) => !key.includes('/')),
        );
        assert.deepEqual(
          rolled.filter(({ id }) => !id),
          [{ key: 'd/' }],
        );
      }
      assert.deepEqual(
        await listVersions(cluster, Bucket, { prefix: 'd/' }),
        all.filter(({ key }) => key.startsWith('d/')),
      );
      const texts = [...model].flatMap(([key, versions]) =>
        versions.length ? [[key, versions.map(({ text }) => text)]] : [],
      );
      assert.deepEqual(await histories(cluster, Bucket), Object.fromEntries(texts));

      const Objects = all.map(({ key, id }) => ({ Key: key, VersionId: id }));
      assert.equal((await s3.deleteObjects({ Bucket, Delete: { Objects } })).Errors, undefined);
      await s3.deleteBucket({ Bucket });
    });
  }

  describe('on the mount', () => {
    const shared = useMount(cluster);
    const sh = (bucket: string, script: string) => shared.mount.sh(`cd ${bucket}\n${script}`);
    const python = (bucket: string, script: string) => shared.sandbox.python(script, `mnt/${bucket}`);

    it('shows only the current version, and follows a deletion by id', async () => {
      const Bucket = await versionedBucket(cluster, ['gone']);
      await put(cluster, Bucket, 'k', 'one');
      const VersionId = await put(cluster, Bucket, 'k', 'two');
      await cluster.s3.deleteObject({ Bucket, Key: 'gone' });
      await sh(Bucket, '[ "$(ls -A)" = k ] && [ "$(cat k)" = two ]');
      await cluster.s3.deleteObject({ Bucket, Key: 'k', VersionId });
      await sh(Bucket, '[ "$(cat k)" = one ]');
    });

    it('never alters a version that has an id', async () => {
      const Bucket = await versionedBucket(cluster, ['older']);
      const keys = ['append', 'cut', 'meta', 'moved', 'open', 'over', 'patch', 'rm', 'touch'];
      const heads = new Map();
      for (const Key of keys) {
        const { VersionId, ETag } = await cluster.s3.putObject({ Bucket, Key, Body: Key });
        heads.set(Key, [VersionId, ETag, (await cluster.s3.headObject({ Bucket, Key })).LastModified, {}]);
      }
      await sh(
        Bucket,
        `printf + >> append; printf + >> append; printf new > cut; printf X | dd of=patch conv=notrunc status=none
         rm rm; mv moved over; touch -d 2001-01-01 touch; printf + >> older
         exec 3>> open; rm open; printf + >&3; exec 3>&-
         python3 -c 'import os; os.setxattr("meta", "user.s3.meta.a", b"b")'`,
      );
      assert.deepEqual(await histories(cluster, Bucket), {
        append: ['append++', 'append'],
        cut: ['new', 'cut'],
        meta: ['meta', 'meta'],
        moved: [null, 'moved'],
        older: ['older+', 'older'],
        open: [null, 'open'],
        over: ['moved', 'over'],
        patch: ['Xatch', 'patch'],
        rm: [null, 'rm'],
        touch: ['touch'],
      });
      for (const [Key, expected] of heads) {
        const head = await cluster.s3.headObject({ Bucket, Key, VersionId: expected[0] });
        assert.deepEqual([head.VersionId, head.ETag, head.LastModified, head.Metadata], expected, Key);
      }
    });

    it('keeps what the mount wrote once it is shown or about to be lost, and no temporary names', async () => {
      const Bucket = await versionedBucket(cluster);
      await sh(
        Bucket,
        `for n in 1 2; do printf $n > .tmp; mv .tmp saved; done
         printf 1 > cut; printf 2 > cut; printf 1 > rm; rm rm; touch lock; rm lock; printf 1 > log; printf 2 >> log`,
      );
      const { VersionId, ETag } = await cluster.s3.headObject({ Bucket, Key: 'log' });
      await sh(Bucket, 'printf 3 >> log');
      assert.equal((await cluster.s3.headObject({ Bucket, Key: 'log', VersionId })).ETag, ETag);
      const expected = { cut: ['2', '1'], log: ['123', '12'], rm: [null, '1'], saved: ['2', '1'] };
      assert.deepEqual(await histories(cluster, Bucket), expected);
    });

    it('writes the null version while versioning is suspended', async () => {
      const Bucket = await versionedBucket(cluster, ['k']);
      await put(cluster, Bucket, 'k', 'kept');
      await setVersioning(cluster, Bucket, 'Suspended');
      await sh(Bucket, 'printf 1 > k; printf 2 > k; printf 1 > tmp; rm tmp');
      assert.deepEqual(await histories(cluster, Bucket), { k: ['2', 'kept'] });
      assert.equal((await cluster.s3.headObject({ Bucket, Key: 'k' })).VersionId, 'null');
      await sh(Bucket, 'rm k');
      assert.deepEqual(await histories(cluster, Bucket), { k: [null, 'kept'] });
    });

    it('covers a tree that the mount held when versioning began, with its hard links and large files', async () => {
      await shared.mount.sh(`mkdir -p held/a/b; cd held/a/b; printf 1 > f; ln f g; printf 1 > plain`);
      await python('held', `with open('sparse', 'wb') as f:\n  for n in range(40): f.seek(n * 3); f.write(b'x')`);
      await setVersioning(cluster, 'held');
      await sh('held', 'printf 2 > a/b/f; printf 2 > a/b/plain; printf 2 > sparse');
      const sparse = ['2', 'x\0\0'.repeat(40).slice(0, -2)];
      const expected = { 'a/b/f': ['2', '1'], 'a/b/g': ['2', '1'], 'a/b/plain': ['2', '1'], sparse };
      assert.deepEqual(await histories(cluster, 'held'), expected);
    });

    it('lets mv copy a directory, and keeps the versions with their bucket', async () => {
      const Bucket = await versionedBucket(cluster, ['d/k']);
      await python(
        Bucket,
        `fails('EXDEV', os.rename, 'd', 'e')
fails('EXDEV', os.rename, 'd/k', '../k')
fails('EPERM', os.link, 'd/k', 'k')
os.mkdir('../plain')
fails('EPERM', os.rename, '../${Bucket}', '../plain/inner')`,
      );
      await sh(Bucket, `mv d e; rm -r e; cd ..; mv ${Bucket} renamed`);
      await python('', `fails('ENOTEMPTY', os.rmdir, 'renamed')`);
      assert.deepEqual(await histories(cluster, 'renamed'), { 'd/k': [null, 'd/k'], 'e/k': [null, 'd/k'] });
    });

    it('counts noncurrent versions against a quota', async () => {
      const Bucket = await versionedBucket(cluster);
      await shared.sandbox.sh(`"${SFS}" quota set /${Bucket} --bytes 10K --filer ${cluster.filerAddress}`);
      const VersionId = await put(cluster, Bucket, 'k', Buffer.alloc(6000));
      await cluster.s3.deleteObject({ Bucket, Key: 'k' });
      await refused(put(cluster, Bucket, 'k', Buffer.alloc(6000)), 507);
      await cluster.s3.deleteObject({ Bucket, Key: 'k', VersionId });
      await put(cluster, Bucket, 'k', Buffer.alloc(6000));
    });

    it('leaves a namespace that fsck finds sound', () => requireSound(cluster, shared.sandbox));
  });
});
