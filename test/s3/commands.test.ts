import assert from 'node:assert/strict';
import { mkdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { AssumeRoleCommand, STSClient } from '@aws-sdk/client-sts';
import { MiB } from '../../core/units.js';
import { parseIdentities } from '../../server/s3/auth/identities.js';
import { mount, startServer, type Service } from '../support/cluster.js';
import { ADMIN, keysOf, refused, REGION, sdk } from '../support/s3.js';
import { useSandbox } from '../support/sandbox.js';
import { bytesFor } from '../support/storage.js';

const urlOf = ({ stdout }: { stdout: string }) => /s3 (http:\S+\d)/.exec(stdout)![1]!;

function keysIn(text: string) {
  const [, accessKeyId, secretAccessKey] = /aws_access_key_id = (.*)\naws_secret_access_key = (.*)/.exec(text)!;
  return { accessKeyId: accessKeyId!, secretAccessKey: secretAccessKey! };
}

const asWindowsSavesIt = (json: object) =>
  Buffer.from(`\ufeff${JSON.stringify(json, undefined, 2).replaceAll('\n', '\r\n')}`, 'utf16le');

describe('the S3 commands', () => {
  const sandbox = useSandbox('all');
  let server: Service;
  let url: string;
  const firstKeys = () => keysIn(readFileSync(sandbox().path('data/s3-credentials'), 'utf8'));
  const user = (line: string) => sandbox().sfs(['user', ...line.split(' '), '--data-dir', 'data']);
  before(async () => {
    server = await startServer(sandbox(), ['--s3-port', '0']);
    url = urlOf(server.process);
  });

  it('generates a first user, whose keys only its owner can read and no log holds', async () => {
    assert.equal(statSync(sandbox().path('data/s3-credentials')).mode & 0o777, 0o600);
    await sdk(url, firstKeys()).createBucket({ Bucket: 'first' });
    assert.equal((await fetch(`${url}/first`)).status, 403);
    assert.ok(!(server.process.stdout + server.process.stderr).includes(firstKeys().secretAccessKey));
  });

  it('adds users, groups and roles, and each change holds for the very next request', async () => {
    const admin = sdk(url, firstKeys());
    await admin.createBucket({ Bucket: 'homes' });
    const Statement = { Effect: 'Allow', Action: 's3:*Object', Resource: 'arn:aws:s3:::homes/${aws:username}/*' };
    writeFileSync(sandbox().path('homes.json'), asWindowsSavesIt({ Version: '2012-10-17', Statement }));
    await user('add-group staff --policy homes.json');
    writeFileSync(sandbox().path('legacy.json'), '{\n"Sid": "café"}', 'latin1');
    assert.match((await user('add-group old --policy legacy.json')).stderr, /line 2 of the policy .* is not UTF-8/);
    const credentials = keysIn((await user('add alice --group staff')).stdout);
    const alice = sdk(url, credentials);
    await alice.putObject({ Bucket: 'homes', Key: 'alice/notes', Body: '' });
    await refused(alice.putObject({ Bucket: 'homes', Key: 'bob/notes', Body: '' }), 'AccessDenied');

    const RoleArn = (await user('add-role auditor --allow List --trust alice')).stdout.trim();
    const sts = new STSClient({ endpoint: url, region: REGION, credentials });
    const given = (await sts.send(new AssumeRoleCommand({ RoleArn, RoleSessionName: 'audit' }))).Credentials!;
    const { AccessKeyId: accessKeyId = '', SecretAccessKey: secretAccessKey = '', SessionToken: sessionToken } = given;
    const auditor = sdk(url, { accessKeyId, secretAccessKey, sessionToken });
    assert.equal((await auditor.listObjectsV2({ Bucket: 'homes' })).KeyCount, 1);

    const [listed, inUse, unknown] = await Promise.all([
      user('list'),
      user('remove staff'),
      user('add bob --allow Rede'),
    ]);
    assert.match(listed.stdout, /alice +user +- +SFS\w+ +staff/);
    assert.ok(!listed.stdout.includes(credentials.secretAccessKey));
    assert.match(inUse.stderr, /alice is in the group staff/);
    assert.match(unknown.stderr, /"Rede" is not an action/);

    const rotated = sdk(url, keysIn((await user('rotate alice')).stdout));
    await refused(alice.listBuckets(), 'InvalidAccessKeyId');
    await refused(auditor.listObjectsV2({ Bucket: 'homes' }), 'InvalidToken');
    await rotated.headObject({ Bucket: 'homes', Key: 'alice/notes' });
    await user('set alice --group=');
    await refused(rotated.headObject({ Bucket: 'homes', Key: 'alice/notes' }), 403);
  });

  it('runs a gateway by itself, with the users of a file and of the environment', async () => {
    const { accessKeyId: accessKey, secretAccessKey: secretKey } = keysOf('reader');
    const identities = [{ name: 'reader', credentials: [{ accessKey, secretKey }], actions: ['Read:alone/*'] }];
    writeFileSync(sandbox().path('identities.json'), asWindowsSavesIt({ identities }));
    const gateway = await sandbox().serve(
      ['s3', '--port', '0', '--filer', server.address('filer'), '--identities', 'identities.json'],
      { SFS_S3_ACCESS_KEY: ADMIN.accessKeyId, SFS_S3_SECRET_KEY: ADMIN.secretAccessKey },
    );
    const [admin, reader] = [sdk(urlOf(gateway)), sdk(urlOf(gateway), keysOf('reader'))];
    const object = { Bucket: 'alone', Key: 'k' };
    await admin.createBucket(object);
    await admin.putObject({ ...object, Body: 'abc' });
    assert.equal((await reader.headObject(object)).ContentLength, 3);
    await refused(reader.deleteObject(object), 'AccessDenied');
    assert.equal((await gateway.stop()).status, 0);
  });

  it('says what is wrong with an identities file, and quotes no secret', () => {
    const credentials = [{ accessKey: 'a', secretKey: 'hush' }];
    const one = (fields: object) => JSON.stringify({ identities: [{ name: 'a', credentials, ...fields }] });
    const refusals = {
      '{"identities": [\n{"secretKey": "hush" x}]}': /not JSON on line 2/,
      '{"identities": [], "identities": []}': /"identities" is given twice/,
      [one({ actions: ['Everything'] })]: /identities\[0\].actions\[0\]: "Everything" is not an action/,
      [one({ deny: ['Write'] })]: /deny/,
      [one({ policyNames: ['absent'] })]: /must define the policy absent/,
      [JSON.stringify({ identities: ['a', 'b'].map((name) => ({ name, credentials })) })]:
        /access key a is given twice/,
      [JSON.stringify({ identities: [], policies: [{ name: 'p', content: '{}' }] })]: /content: it has no Statement/,
    };
    for (const [text, cause] of Object.entries(refusals)) {
      assert.throws(
        () => parseIdentities(text, 'the file'),
        ({ message }: Error) => (assert.match(message, cause), !message.includes('hush')),
      );
    }
  });

  it("lets rclone sync and check a tree in both directions, through a mount's own gateway", async () => {
    const mounted = await mount(sandbox(), server, ['--s3-port', '0']);
    const { accessKeyId, secretAccessKey } = firstKeys();
    const remote = `type = s3\nprovider = Other\nendpoint = ${urlOf(mounted.process)}\nupload_cutoff = 5M`;
    const keys = `access_key_id = ${accessKeyId}\nsecret_access_key = ${secretAccessKey}`;
    writeFileSync(sandbox().path('rclone.conf'), `[sfs]\n${remote}\n${keys}\n`);
    mkdirSync(sandbox().path('tree/deep/er'), { recursive: true });
    const sizes = { empty: 0, 'a b+ü': 10, 'deep/er/file': 70_000, large: 11 * MiB };
    for (const [name, size] of Object.entries(sizes)) writeFileSync(sandbox().path('tree', name), bytesFor(size, size));
    await sandbox().sh(`
      unset AWS_CA_BUNDLE; export RCLONE_CONFIG=rclone.conf RCLONE_RETRIES=1 RCLONE_LOW_LEVEL_RETRIES=1
      rclone sync tree sfs:synced; rclone check tree sfs:synced; diff -r tree mnt/synced
      cp -r tree mnt/written; rclone check tree sfs:written; rclone sync sfs:written back; diff -r tree back
      rm tree/large; rclone sync tree sfs:synced; test ! -e mnt/synced/large`);
    await mounted.unmount();
  });

  it('lets restic back a tree up, check every byte and restore it', async () => {
    const { accessKeyId, secretAccessKey } = firstKeys();
    await sandbox().sh(`
      export AWS_ACCESS_KEY_ID=${accessKeyId} AWS_SECRET_ACCESS_KEY='${secretAccessKey}' AWS_EC2_METADATA_DISABLED=true
      export RESTIC_REPOSITORY=s3:${url}/backups RESTIC_PASSWORD=unlock RESTIC_CACHE_DIR=$PWD/restic-cache
      cp -a /usr/include/linux source; head -c 20M /dev/urandom > source/large
      restic init; restic backup source; restic check --read-data
      restic restore latest --target restored; diff -r source restored/source`);
  });
});
