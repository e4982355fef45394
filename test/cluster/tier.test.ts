import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { mount, startRole, startServer, type Mount, type Service } from '../support/cluster.js';
import { DEADLINE_MS, waitFor, type Process } from '../support/process.js';
import { useSandbox } from '../support/sandbox.js';
import { filesIn } from '../support/sealed.js';

const KEYS = { AWS_ACCESS_KEY_ID: 'tierkey', AWS_SECRET_ACCESS_KEY: 'a-secret-for-the-tier' };
const NO_KEYS = {
  AWS_ACCESS_KEY_ID: '',
  AWS_SECRET_ACCESS_KEY: '',
  AWS_SESSION_TOKEN: '',
  AWS_ENDPOINT_URL: undefined,
};

describe('sfs tier', () => {
  const sandbox = useSandbox('all');
  let master: Service, volume: Service, far: Service, mounted: Mount, farMount: Mount;
  let gateway: Process;
  let endpoint: string;

  before(async function () {
    this.timeout(DEADLINE_MS);
    Object.assign(sandbox().env, NO_KEYS, {
      SFS_S3_ACCESS_KEY: 'tierkey',
      SFS_S3_SECRET_KEY: KEYS.AWS_SECRET_ACCESS_KEY,
    });
    [master, far] = await Promise.all([startRole(sandbox(), 'master'), startServer(sandbox(), [], 'far')]);
    const at = ['--master', master.address('master')];
    const filer = await startRole(sandbox(), 'filer', at);
    [volume, mounted, farMount] = await Promise.all([
      startRole(sandbox(), 'volume', [...at, '--data-dir', 'slow', '--disk-type', 'default,hdd'], 'fast'),
      mount(sandbox(), filer, ['--outage-timeout', '1s']),
      mount(sandbox(), far, [], 'far-mnt'),
    ]);
    endpoint = await startGateway('0');
    await sandbox().sh(`mkdir tree far-mnt/cold; head -c 35M /dev/urandom > tree/big; seq 9999 > tree/small
      cp -r tree mnt; sync mnt far-mnt`);
  });

  async function startGateway(port: string) {
    gateway = await sandbox().serve(['s3', '--filer', far.address('filer'), '--port', port]);
    return `http://${/127\.0\.0\.1:\d+/.exec(gateway.stdout)![0]}`;
  }

  async function tier(line: string, env = {}) {
    const { status, stdout, stderr } = await sandbox().sfs(
      ['tier', '--master', master.address('master'), ...line.split(' ')],
      env,
    );
    return `${status} ${stdout}${stderr}`;
  }

  async function compare() {
    await mounted.remount();
    await sandbox().sh('diff -r tree mnt/tree');
  }

  const local = (dir: string) => filesIn(sandbox().path(dir), /\.vol$/).length;
  const objects = async () =>
    (await farMount.sh('find cold -type f 2> /dev/null || test -d cold')).split('\n').filter(Boolean);

  it('refuses a place that it cannot use, and changes nothing', async () => {
    const to = `--volume 1 --to s3://cold --endpoint ${endpoint}`;
    const answers = await Promise.all([
      tier(to),
      tier(to, { ...KEYS, AWS_SECRET_ACCESS_KEY: 'wrong' }),
      tier(to.replace('cold', 'absent'), KEYS),
      tier(to.replace('cold', 'cold/../x'), KEYS),
      tier(to.replace('http://', 'http://user:hunter2@'), KEYS),
      tier('--volume 1 --to tape'),
    ]);
    const expected = [
      /^1 .*no keys/,
      /^1 .*403 SignatureDoesNotMatch/,
      /^1 .*404 NoSuchBucket/,
      /^2 .*s3:\/\/BUCKET/,
      /^2 .*no password/,
      /^1 .*no disk is of the type tape/,
    ];
    answers.forEach((answer, index) => assert.match(answer, expected[index]!));
    assert.doesNotMatch(answers.join(), /hunter2/);
    assert.deepEqual([local('fast'), await objects()], [1, []]);
  });

  it('moves a volume to another type of disk', async () => {
    assert.match(await tier('--volume 1 --to hdd'), /^0 /);
    assert.deepEqual([local('fast'), local('slow')], [0, 1]);
    assert.match(await tier('--volume 1 --to hdd'), /^0 nothing to do/);
  });

  it("reads a volume back identical from a second sfs's S3 gateway", async () => {
    assert.match(
      await tier(`--volume 1 --to s3://cold/sfs --endpoint ${endpoint}`, KEYS),
      /^0 .*uploaded and verified/,
    );
    assert.deepEqual([local('fast'), local('slow'), (await objects()).length], [0, 0, 2]);
    await Promise.all([master.crashAndRestart(), volume.crashAndRestart()]);
    await compare();
    const { stdout } = await sandbox().sfs(['status', '--json', '--master', master.address('master')]);
    const stored = filesIn(sandbox().dir, /^master-data.*catalog$|\.sealed\/./).map((file) =>
      readFileSync(file, 'latin1'),
    );
    assert.ok(![stdout, sandbox().logs(), ...stored].join().includes(KEYS.AWS_SECRET_ACCESS_KEY));
  });

  it('gives EIO while the tier is unreachable, and the data when it is back', async () => {
    await gateway.stop('SIGKILL');
    await mounted.remount();
    assert.match(await mounted.sh('cat tree/small 2>&1 || true'), /^cat: tree\/small: Input\/output error\n$/);
    assert.match(await tier('--all --to default'), /^1 .*cannot reach s3:\/\/cold\/sfs\//);
    await startGateway(new URL(endpoint).port);
    await sandbox().sh('diff -r tree mnt/tree');
  });

  it('brings the volume back, and deletes its objects', async () => {
    assert.match(await tier('--all --to default'), /^0 .*plain volume again/);
    await waitFor('the objects to go', async () => (await objects()).length === 0);
    await gateway.stop('SIGKILL');
    assert.deepEqual([local('fast'), local('slow')], [1, 0]);
    await compare();
  });
});
