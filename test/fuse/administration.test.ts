import assert from 'node:assert/strict';
import type { Mount } from '../support/cluster.js';
import { refused, useS3 } from '../support/s3.js';
import { useSandbox } from '../support/sandbox.js';

describe('a mount as an administrator sets it up', () => {
  const sandbox = useSandbox('all');
  const cluster = useS3();
  let whole: Mount;
  const quota = (...args: string[]) => sandbox().sfs(['quota', ...args, '--filer', cluster.filerAddress]);
  before(async () => void (whole = await cluster.mount(sandbox())));

  it('holds the mount and S3 to a quota, and shows it in df', async () => {
    const Bucket = await cluster.bucket(['old']);
    const set = await quota('set', `/${Bucket}`, '--bytes', '8MiB', '--inodes', '5');
    assert.match(set.stdout, new RegExp(`/${Bucket} +3 B +8 MiB +2 +5\n`), set.stderr);
    const subtree = await cluster.mount(sandbox(), ['--path', Bucket], 'subtree');
    await subtree.python(`
      with open('large', 'wb', 0) as file:
          fails('EDQUOT', os.posix_fallocate, file.fileno(), 0, 9 * MiB)
          for i in range(7): file.write(content(i, MiB))
          fails('EDQUOT', file.write, content(7, MiB))
      equal(read('../mnt/${Bucket}/large'), b''.join(content(i, MiB) for i in range(7)))
      os.mkdir('a'); os.symlink('a', 'b')
      fails('EDQUOT', os.mkdir, 'c')
      for place in ('.', '../mnt/${Bucket}/a'):
          df = os.statvfs(place)
          equal((df.f_blocks * df.f_frsize, df.f_bavail * df.f_frsize, df.f_files, df.f_ffree), (8 * MiB, MiB - 4096, 5, 0))
      assert os.statvfs('../mnt').f_files > 5
    `);
    const put = (Key: string, bytes: number) => cluster.s3.putObject({ Bucket, Key, Body: Buffer.alloc(bytes) });
    await refused(put('new', 1), 'InsufficientStorage', /quota of 5 inodes/);
    await refused(put('old', 2 << 20), 'InsufficientStorage', /quota of 8388608 bytes/);
    assert.equal(await cluster.text(Bucket, 'old'), 'old');
    await whole.sh(`mv ${Bucket}/large .`);
    await put('new', 2 << 20);
    assert.equal((await quota('clear', `/${Bucket}`)).stdout, 'no quota\n');
    await put('new', 9 << 20);
    await subtree.unmount();
  });

  it('refuses a quota that makes no sense, and says why', async () => {
    const outcomes = await Promise.all([
      quota('set', '/mnt/absent', '--bytes', '1g'),
      quota('set', '/', '--inodes', '1k'),
    ]);
    assert.deepEqual(
      outcomes.map(({ status }) => status),
      [1, 2],
    );
    assert.match(outcomes[0].stderr, /"\/mnt\/absent": no such directory; name a directory within the file system/);
    assert.match(outcomes[1].stderr, /--inodes.*whole number/);
  });

  it('stays read-only even when the kernel is told otherwise', async () => {
    await whole.sh('mkdir -p kept/dir; echo text > kept/file');
    const readOnly = await cluster.mount(sandbox(), ['--path', '/kept', '--read-only'], 'read-only');
    await readOnly.python(`
      for _ in ('as mounted', 'after a remount as rw'):
          for call_ in [(write, 'file', b''), (write, 'new', b''), (os.truncate, 'file', 0), (os.chmod, 'file', 0),
                        (os.unlink, 'file'), (os.rmdir, 'dir'), (os.rename, 'file', 'x'), (os.link, 'file', 'x'),
                        (os.utime, 'file'), (os.setxattr, 'file', 'user.x', b'')]:
              fails('EROFS', *call_)
          forget_inodes('.')
      assert not os.statvfs('.').f_flag & os.ST_RDONLY
      equal(read('file'), b'text\\n')
    `);
    await readOnly.unmount();
  });

  it('maps uids and gids, in ACLs too, and never lets two people share a number', async () => {
    await whole.sh('mkdir -m 777 ids; cd ids; touch theirs clash; chown 2001:600 theirs; chown 1000 clash');
    const mapped = await cluster.mount(sandbox(), ['--map-uid', '1000:2000:10', '--map-gid', '100:600'], 'mapped');
    await sandbox().python(`
      os.chmod('.', 0o755)
      owner = lambda path: (os.stat(path).st_uid, os.stat(path).st_gid)
      acl = lambda path: [line for line in os.popen('getfacl -cn ' + path).read().split() if line.count('00')]
      equal({entry.name: owner(entry) for entry in os.scandir('mapped/ids')}, dict(theirs=(1001, 100), clash=(65534, 0)))
      with user(1001, 100): write('mapped/ids/theirs', b'mine here'); write('mapped/ids/new', b'')
      with user(1000): fails('EACCES', write, 'mapped/ids/clash', b'')
      with user(2001): fails('EOVERFLOW', os.mkdir, 'mapped/ids/refused')
      equal(owner('mnt/ids/new'), (2001, 600))
      os.chown('mapped/ids/new', 1009, 7)
      equal(owner('mnt/ids/new'), (2009, 7))
      fails('EINVAL', os.chown, 'mapped/ids/new', 2000, -1)
      equal(os.system('setfacl -m u:1002:r,g:100:r mapped/ids/new'), 0)
      equal((acl('mapped/ids/new'), acl('mnt/ids/new')), (['user:1002:r--', 'group:100:r--'], ['user:2002:r--', 'group:600:r--']))
    `);
    await mapped.unmount();
  });

  it('on the fuse-native driver, says its limits, and refuses what it cannot carry', async () => {
    const compatible = await cluster.mount(sandbox(), ['--driver', 'fuse-native'], 'compatible');
    assert.equal(compatible.process.stderr.match(/the fuse-native driver serves only this user/g)?.length, 1);
    await compatible.python(String.raw`
      write(b'x\xff', content(1, MiB)); os.rename(b'x\xff', 'file'); os.symlink(b'x\xfe', b'x\xff')
      equal((os.readlink(b'../mnt/x\xff'), read('../mnt/file')), (b'x\xfe', content(1, MiB)))
      write('../mnt/file', b'from another mount')
      equal(read('file'), b'from another mount')
      os.utime('file', ns=(1_000_999_999, 2_000_999_999))
      equal((os.stat('../mnt/file').st_atime_ns, os.stat('../mnt/file').st_mtime_ns), (10 ** 9, 2 * 10 ** 9))
      fails('EINVAL', os.utime, 'file', (0, -1))
      fails('EILSEQ', os.setxattr, 'file', b'user.\xff', b'')
      fails('ENAMETOOLONG', os.symlink, b'\xff' * 3000, 'long')
      fails('EINVAL', renameat2, 'file', 'other', 1)
      fails('ENOTSUP', fallocate, os.open('file', os.O_RDWR), 0, 0, MiB)
      with user(1001): fails('EACCES', os.listdir, '.')
    `);
    const { requests } = await compatible.status();
    assert.ok(requests.WRITE <= 9, `1 MiB took ${requests.WRITE} writes`);
    await sandbox().sh('echo last > compatible/last; umount --internal-only compatible');
    await compatible.process.succeeded();
    assert.equal(await whole.sh('cat last'), 'last\n');
    const { status, stderr } = await sandbox().sfs(['mount', 'x', '--driver', 'fuse-native', '--allow-other']);
    assert.deepEqual([status, /tell users apart/.test(stderr)], [2, true]);
  });
});
