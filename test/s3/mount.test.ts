import assert from 'node:assert/strict';
import { hash } from 'node:crypto';
import type { Mount } from '../support/cluster.js';
import { refused, useS3 } from '../support/s3.js';
import { useSandbox } from '../support/sandbox.js';

describe('S3 and a mount in write-back mode', () => {
  const sandbox = useSandbox('all');
  const cluster = useS3();
  let mounted: Mount;
  before(async () => void (mounted = await cluster.mount(sandbox())));
  const etagOf = async (Bucket: string, Key: string) => (await cluster.s3.headObject({ Bucket, Key })).ETag!;

  it('serves a closed file to the very next GET or listing, and an answered PUT to the very next open', async () => {
    // One process stays on the mount, so that nothing but a pipe lies between its close and the request.
    const shell = sandbox().startShell(
      `while read -r step command; do eval "$command"; echo "done $step"; done`,
      mounted.dir,
    );
    const answers = shell.lines();
    let step = 0;
    async function run(command: string) {
      shell.send(`${++step} ${command}`);
      const printed = [];
      for (let line; (line = (await answers.next()).value) !== `done ${step}`;) {
        assert.ok(line !== undefined, shell.describe());
        printed.push(line);
      }
      return printed.join();
    }
    for (let round = 0; round < 20; round++) {
      // A new directory is born leased, so its changes are only in the mount's journal until they are recalled.
      const Bucket = `round-${round}`;
      await run(`mkdir -p ${Bucket}/dir; echo first > ${Bucket}/dir/a`);
      if (round % 2) assert.deepEqual(await cluster.keys(Bucket), ['dir/a']);
      assert.equal(await cluster.text(Bucket, 'dir/a'), 'first\n');
      assert.equal(await run(`cat ${Bucket}/dir/a; test ! -e ${Bucket}/dir/b`), 'first');
      await cluster.s3.putObject({ Bucket, Key: 'dir/a', Body: 'put\n' });
      assert.equal(await run(`cat ${Bucket}/dir/a`), 'put');
      await cluster.s3.putObject({ Bucket, Key: 'dir/b', Body: 'new\n' });
      assert.equal(await run(`cat ${Bucket}/dir/b; echo more >> ${Bucket}/dir/b`), 'new');
      assert.equal(await cluster.text(Bucket, 'dir/b'), 'new\nmore\n');
      await cluster.s3.deleteObject({ Bucket, Key: 'dir/a' });
      assert.equal(await run(`ls ${Bucket}/dir; rm ${Bucket}/dir/b`), 'b');
      assert.deepEqual(await cluster.keys(Bucket), []);
    }
    await shell.stop();
  });

  it('lets an object be linked, appended to and renamed, and changes its ETag only with its content', async () => {
    const Bucket = await cluster.bucket(['k']);
    await mounted.sh(`cd ${Bucket}; ln k link; mv k renamed; chmod 600 renamed`);
    assert.deepEqual(await cluster.keys(Bucket), ['link', 'renamed']);
    const etags = [await etagOf(Bucket, 'renamed')];
    assert.equal(etags[0], `"${hash('md5', 'k')}"`);
    // The second keeps the size and the time.
    for (const change of ['printf + >> link', 'touch -r link ../then; printf ab 1<> link; touch -r ../then link']) {
      await mounted.sh(`cd ${Bucket}; ${change}`);
      etags.push(await etagOf(Bucket, 'renamed'));
      assert.match(etags.at(-1)!, /^"[\da-f]{32}-1"$/);
    }
    assert.equal(new Set(etags).size, 3);
    assert.equal(await cluster.text(Bucket, 'renamed'), 'ab');
    await cluster.s3.deleteObject({ Bucket, Key: 'link' });
    assert.equal(await mounted.sh(`stat -c %h ${Bucket}/renamed`), '1\n');
  });

  it('shows metadata and tags as xattrs, in both directions', async () => {
    const object = { Bucket: await cluster.bucket(), Key: 'k' };
    await cluster.s3.putObject({ ...object, Body: '', ContentType: 'a/b', Metadata: { one: '1' }, Tagging: 'two=2' });
    const dumped = await mounted.sh(`cd ${object.Bucket}; getfattr -d k; echo '<p>' > page.html
      setfattr -n user.s3.meta.lines -v 0x610d0a62 k; setfattr -n user.s3.tag.three -v 3 k`);
    assert.match(dumped, /content-type="a\/b"\nuser.s3.meta.one="1"\nuser.s3.tag.two="2"/);
    assert.deepEqual((await cluster.s3.headObject(object)).Metadata, { one: '1', lines: '=?UTF-8?B?YQ0KYg==?=' });
    assert.equal((await cluster.s3.getObjectTagging(object)).TagSet?.length, 2);
    assert.equal((await cluster.s3.headObject({ ...object, Key: 'page.html' })).ContentType, 'text/html');
  });

  it("gives new files their directory's owner, and the usual modes", async () => {
    await mounted.sh('mkdir owned; chown 1234:5678 owned');
    await cluster.s3.putObject({ Bucket: 'owned', Key: 'dir/k', Body: '' });
    assert.equal(await mounted.sh('stat -c "%u:%g %a" owned/dir owned/dir/k'), '1234:5678 755\n1234:5678 644\n');
  });

  it('shows no symbolic link or special file, and follows none', async () => {
    const [Bucket, other] = [await cluster.bucket(['k']), await cluster.bucket(['secret'])];
    await mounted.sh(
      `ln -s ${other} alias; cd ${Bucket}; ln -s ../${other} out; ln -s ../${other}/secret file; mkfifo pipe`,
    );
    assert.deepEqual(await cluster.keys(Bucket), ['k']);
    for (const key of ['out/secret', 'file', 'pipe']) await refused(cluster.text(Bucket, key), 'NoSuchKey');
    await refused(cluster.text('alias', 'secret'), 'NoSuchBucket');
    await refused(cluster.s3.putObject({ Bucket, Key: 'out/secret', Body: 'x' }), 'ExistingObjectIsFile');
    await cluster.s3.putObject({ Bucket, Key: 'file', Body: 'replaces the link' });
    await cluster.s3.deleteObject({ Bucket, Key: 'out/secret' });
    assert.equal(await cluster.text(other, 'secret'), 'secret');
  });

  it('hides an upload in progress, and replaces a file without disturbing its readers', async () => {
    const Bucket = await cluster.bucket(['k']);
    const object = { Bucket, Key: 'dir/parts' };
    const { UploadId } = await cluster.s3.createMultipartUpload(object);
    await cluster.s3.uploadPart({ ...object, UploadId, PartNumber: 1, Body: 'part' });
    const reader = sandbox().startShell(`cd ${Bucket}; exec 3< k; ls -A; read -r; cat - k <&3`, mounted.dir);
    await reader.printed(/\n/);
    await cluster.s3.putObject({ Bucket, Key: 'k', Body: ' replaced' });
    reader.send();
    assert.equal(await reader.succeeded(), 'k\nk replaced');
  });
});
