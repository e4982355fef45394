import { describeOnEachDriver } from '../support/modes.js';
import { scaled } from '../support/scale.js';

describeOnEachDriver('names and attributes on a mount', (rig, isNative) => {
  it('keeps odd names byte for byte, and refuses one of 256 bytes', () =>
    rig.python(String.raw`
      names = [b'line\nbreak', b'x\xff', b'x\xfe', b'n' * 255, b'__proto__', 'é'.encode(), 'e\u0301'.encode(), b' ']
      for name in names: write(name, name)
      equal(sorted(os.listdir(b'.')), sorted(names))
      for name in names: equal(read(name), name)
      for action in (os.mkdir, os.stat, lambda name: write(name, b''), lambda name: os.rename(b' ', name)):
          fails('ENAMETOOLONG', action, b'n' * 256)
    `));

  it('makes every kind of node', () =>
    rig.python(String.raw`
      for name, kind in dict(file=stat.S_IFREG, fifo=stat.S_IFIFO, socket=stat.S_IFSOCK).items():
          os.mknod(name, kind | 0o666)
          equal(os.stat(name).st_mode, kind | 0o644)
      os.mknod('device', stat.S_IFCHR | 0o600, os.makedev(300, 70000))
      equal(os.stat('device').st_rdev, os.makedev(300, 70000))
      target = b'\xff/' * ${isNative ? 2000 : 1000}
      os.symlink(target, 'link')
      equal((os.readlink(b'link'), os.lstat('link').st_size), (target, len(target)))
      fails('EEXIST', os.mkdir, 'link')
      fails('EEXIST', os.open, 'file', os.O_CREAT | os.O_EXCL)
    `));

  it('counts links to files and directories, and never reuses an inode number', () =>
    rig.python(`
      os.makedirs('d/sub')
      write('one', b'shared')
      os.link('one', 'd/two')
      equal((os.stat('d').st_nlink, os.stat('one').st_nlink), (3, 2))
      number = os.stat('one').st_ino
      os.unlink('one')
      equal((os.stat('d/two').st_ino, os.stat('d/two').st_nlink, read('d/two')), (number, 1, b'shared'))
      fails('ENOTEMPTY', os.rmdir, 'd')
      os.rmdir('d/sub')
      equal(os.stat('d').st_nlink, 2)
      os.unlink('d/two')
      write('d/two', b'')
      assert os.stat('d/two').st_ino != number
    `));

  it('renames over a file that is open, and over an empty directory', () =>
    rig.python(`
      os.makedirs('full/inner'); os.mkdir('empty')
      write('new', b'new'); write('file', b'old')
      with open('file', 'rb') as old:
          os.rename('new', 'file')
          equal((old.read(), read('file'), sorted(os.listdir('.'))), (b'old', b'new', ['empty', 'file', 'full']))
      fails('ENOTEMPTY', os.rename, 'empty', 'full')
      os.rename('full', 'empty')
      equal(os.listdir('empty'), ['inner'])
    `));

  it('keeps modes and mtimes, so that a second rsync sends nothing', () =>
    rig.sh(`
      mkdir source; echo text > source/file; chmod 640 source/file; touch -d '2001-02-03 04:05:06.789' source/file
      cp -a source copy; rsync -a source/ synced
      [ $(stat -c '%a %y' {source,copy,synced}/file | uniq | wc -l) = 1 ]; [ -z "$(rsync -ai source/ synced)" ]
    `));

  it('enters a directory at once after renaming it', () =>
    rig.sh(`
      mkdir -p other d0/sub; echo text > d0/sub/file
      for i in $(seq 20); do mv d$((i - 1)) d$i; (cd d$i; grep -q text sub/file); done
      mv d20 other/; cd other/d20/sub; [ ../.. -ef ../../../other ]; grep -q text file
    `));

  it('sets, lists and removes xattrs, and cp -a keeps many of them', () =>
    rig.python(`
      write('file', b'text')
      values = {f'user.name-{i}': content(i, i * 7) for i in range(60)}
      for name, value in values.items(): os.setxattr('file', name, value, os.XATTR_CREATE)
      fails('EEXIST', os.setxattr, 'file', 'user.name-1', b'', os.XATTR_CREATE)
      fails('ENODATA', os.setxattr, 'file', 'user.absent', b'', os.XATTR_REPLACE)
      fails('ERANGE', call, 'getxattr', b'file', b'user.name-9', ctypes.create_string_buffer(4), 4)
      equal(os.system('cp -a file copy'), 0)
      equal(describe_file('copy')['xattrs'], values)
      os.removexattr('file', 'user.name-1')
      for action in (os.getxattr, os.removexattr): fails('ENODATA', action, 'file', 'user.name-1')
    `));

  it('removes a large directory in one pass of rm -rf #soak', () =>
    rig.sh(`
      mkdir many; (cd many; seq ${scaled(500, 100_000)} | xargs touch)
      [ $(ls many | wc -l) = ${scaled(500, 100_000)} ]
      rm -rf many; [ -z "$(ls -A)" ]
    `));

  if (!isNative) return;

  it('renames over, with NOREPLACE and with EXCHANGE', () =>
    rig.python(`
      NOREPLACE, EXCHANGE = 1, 2
      os.makedirs('full/inner'); os.mkdir('empty')
      write('a', b'a'); write('b', b'b')
      fails('EEXIST', renameat2, 'a', 'b', NOREPLACE)
      fails('ENOENT', renameat2, 'a', 'c', EXCHANGE)
      fails('ENOTEMPTY', os.rename, 'empty', 'full')
      fails('EINVAL', os.rename, 'full', 'full/inner/deeper')
      renameat2('a', 'b', EXCHANGE)
      equal((read('a'), read('b')), (b'b', b'a'))
      renameat2('a', 'c', NOREPLACE)
      os.rename('c', 'b')
      renameat2('b', 'full/inner', EXCHANGE)
      equal((read('full/inner'), os.listdir('b'), os.stat('full').st_nlink), (b'b', [], 2))
      os.rename('full', 'empty')
      equal((sorted(os.listdir('.')), os.listdir('empty')), (['b', 'empty'], ['inner']))
    `));

  it('keeps an explicit mtime to the nanosecond, whatever is flushed later', () =>
    rig.python(`
      for name, size, mtime in [('small', 10, 1234567890123456789), ('large', 9 * MiB, -86400000000001)]:
          with open(name, 'wb', 0) as file:
              file.write(content(1, size))
              os.utime(file.fileno(), ns=(42, mtime))
          os.fsync(os.open('..', os.O_RDONLY))
          equal((os.stat(name).st_atime_ns, os.stat(name).st_mtime_ns), (42, mtime))
      write('small', b'more', 'ab')
      assert abs(os.stat('small').st_mtime - time.time()) < 120
    `));

  it('resumes a listing at a cookie on a new handle, across deletions', () =>
    rig.python(`
      libc.opendir.restype = libc.readdir.restype = ctypes.c_void_p
      libc.telldir.restype = ctypes.c_long
      def listing(cookie, limit):
          handle, names = ctypes.c_void_p(libc.opendir(b'.')), []
          libc.seekdir(handle, ctypes.c_long(cookie))
          while len(names) < limit and (entry := libc.readdir(handle)):
              names.append(ctypes.string_at(entry + 19).decode())
          return names, libc.telldir(handle)
      for i in range(300): write(f'file-{i}', b'')
      everything, _ = listing(0, 1000)
      equal(len(set(everything)), 302)
      first, cookie = listing(0, 150)
      for name in first[2:] + [everything[200]]: os.unlink(name)
      equal(listing(cookie, 1000)[0], everything[150:200] + everything[201:])
    `));

  describe('permissions', () => {
    it('enforces an access ACL, and keeps the mode in step with its mask', () =>
      rig.python(`
        write('file', b'private'); os.chmod('file', 0o600)
        with user(1001): fails('EACCES', read, 'file')
        equal(os.system('setfacl -m u:1001:rw file'), 0)
        equal(os.stat('file').st_mode & 0o777, 0o660)
        with user(1001): write('file', b'!', 'ab')
        with user(1002): fails('EACCES', read, 'file')
        os.chmod('file', 0o640)
        with user(1001):
            equal(read('file'), b'private!')
            fails('EACCES', write, 'file', b'')
        equal(os.system('setfacl -b file'), 0)
        equal(os.listxattr('file'), [])
      `));

    it('inherits a default ACL in place of the umask', () =>
      rig.sh(`
        mkdir shared; setfacl -d -m u::rwx,u:1001:rwx,g::rx,o::- shared
        umask 077; touch shared/file plain; mkdir shared/sub
        diff <(stat -c %a shared/file shared/sub plain) <(printf '660\\n770\\n600\\n')
        getfacl -n shared/file | grep 'user:1001:rwx.*effective:rw-'
        getfacl -n shared/sub | grep -x default:user:1001:rwx
      `));

    it("gives a setgid directory's group to what is made in it", () =>
      rig.python(`
        os.mkdir('team'); os.chown('team', 0, 500); os.chmod('team', 0o2777)
        with user(1001):
            write('team/file', b''); os.mkdir('team/sub')
        file, sub = os.stat('team/file'), os.stat('team/sub')
        equal((file.st_uid, file.st_gid, sub.st_gid, sub.st_mode & 0o7777), (1001, 500, 500, 0o2755))
      `));

    it('clears setuid and setgid on a write, a truncate and a chown', () =>
      rig.python(`
        for change in (lambda: write('tool', b'x', 'ab'), lambda: write('tool', b'x', 'r+b'), lambda: os.truncate('tool', 1)):
            write('tool', b'code'); os.chmod('tool', 0o6777)
            with user(1001): change()
            equal(os.stat('tool').st_mode & 0o7777, 0o777)
        os.chmod('tool', 0o6777); write('tool', b'by root', 'ab')
        equal(os.stat('tool').st_mode & 0o7777, 0o6777)
        os.chown('tool', 1001, 1001)
        equal(os.stat('tool').st_mode & 0o7777, 0o777)
      `));

    it('lets only the owner remove a file from a sticky directory', () =>
      rig.python(`
        os.mkdir('tmp'); os.chmod('tmp', 0o1777)
        with user(1001): write('tmp/mine', b'')
        with user(1002):
            fails('EPERM', os.unlink, 'tmp/mine')
            fails('EPERM', os.rename, 'tmp/mine', 'tmp/yours')
        with user(1001): os.unlink('tmp/mine')
      `));
  });
});
