import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import type { Mount } from '../support/cluster.js';
import { useS3 } from '../support/s3.js';
import { ROOT, useSandbox } from '../support/sandbox.js';

/** What an NFS server does with a file system. */
const HANDLES = `
      def handle_of(path):
          handle = ctypes.create_string_buffer(struct.pack('I', 128), 136)
          call('name_to_handle_at', -100, os.fsencode(path), handle, ctypes.byref(ctypes.c_int()), 0)
          return handle.raw
      @contextlib.contextmanager
      def opened(handle, flags=os.O_RDONLY, mount='.'):
          root = os.open(mount, os.O_RDONLY)
          fd = libc.open_by_handle_at(root, handle, flags)
          os.close(root)
          if fd < 0: raise OSError(ctypes.get_errno(), 'open_by_handle_at')
          try: yield fd
          finally: os.close(fd)
      def read_by(handle, mount='.'):
          with opened(handle, mount=mount) as fd: return os.read(fd, 100)
`;

describe('NFS re-export', () => {
  const sandbox = useSandbox('all');
  const cluster = useS3();
  let mounted: Mount;
  const python = (script: string) => mounted.python(HANDLES + script);
  before(async () => void (mounted = await cluster.mount(sandbox())));

  it('serves libnfs through NFS-Ganesha the same bytes as the mount and S3', async () => {
    const bucket = await cluster.bucket(['from-s3']);
    const script = `
      libnfs() { /usr/bin/python3 '${ROOT}/test/support/libnfs.py' "$@"; }
      mkdir -p source/{a/deep,b}
      for i in 1 2 3 4; do for dir in a a/deep b; do head -c $((i ** 7)) /dev/urandom > source/$dir/file-$i; done; done
      head -c 20000003 /dev/urandom > source/large
      files=$(find source -type f -printf '%P\\n')

      libnfs put source /${bucket}/new
      libnfs rename /${bucket}/{new,tree}
      diff <(nfs-ls -R "$NFS/${bucket}/tree$V4" | awk '/^-/ { print $5, $6 }' | sort) \\
        <(find source -type f -printf '%s %P\\n' | sort)
      for file in $files; do nfs-cat "$NFS/${bucket}/tree/$file$V4" | cmp - source/$file; done
      diff -r source mnt/${bucket}/tree

      [ "$(nfs-cat "$NFS/${bucket}/from-s3$V4")" = from-s3 ]
      echo ', and more' >> mnt/${bucket}/from-s3
      [ "$(nfs-cat "$NFS/${bucket}/from-s3$V4")" = 'from-s3, and more' ]
      libnfs unlink /${bucket}/from-s3
    `;
    const withGanesha = [`${ROOT}/test/support/with-ganesha`, mounted.dir];
    await sandbox()
      .spawn([...withGanesha, 'bash', '-euxo', 'pipefail', '-c', script])
      .succeeded();
    const keys = await cluster.keys(bucket);
    assert.equal(keys.length, 13);
    for (const key of keys) {
      const source = readFileSync(sandbox().path(key!.replace('tree', 'source')));
      assert.ok(source.equals(await cluster.bytes(bucket, key!)), key);
    }
  });

  it('lists 20,000 files made with MKNOD in linear work, with a new handle for each page', async () => {
    await python(`
      os.mkdir('many'); write('../many.handle', handle_of('many'))
      for i in range(20_000): os.mknod(f'many/{i}')
    `);
    await mounted.remount();
    const pages = await python(`
      GETDENTS64 = {'x86_64': 217, 'aarch64': 61}[os.uname().machine]
      handle, page, names, cookie, pages = read('../many.handle'), ctypes.create_string_buffer(4096), [], 0, 0
      while True:
          with opened(handle) as fd:
              os.lseek(fd, cookie, os.SEEK_SET)
              length = libc.syscall(GETDENTS64, fd, page, len(page))
          if length == 0: break
          at, pages = 0, pages + 1
          # A server's reply holds less than it read, so it resumes in the middle of a page.
          for _ in range(97):
              if at == length: break
              cookie, size = struct.unpack_from('qH', page, at + 8)
              names.append(ctypes.string_at(ctypes.addressof(page) + at + 19).decode())
              at += size
      equal(sorted(names), sorted(['.', '..', *map(str, range(20_000))]))
      equal(os.stat('many/19999').st_mode, stat.S_IFREG | 0o600)
      print(pages)
    `);
    const { requests, metadataMisses } = await mounted.status();
    assert.ok(requests.READDIRPLUS < 8 * Number(pages), `${requests.READDIRPLUS} requests for ${pages} pages`);
    assert.ok(metadataMisses < 40, `the filer was asked ${metadataMisses} times`);
  });

  it('keeps a handle through a rename, a dropped kernel cache and a remount, until the file is deleted', async () => {
    await python(`
      os.makedirs('one/two/three'); os.mkdir('other'); write('one/two/three/file', b'text')
      file, directory = handle_of('one/two/three/file'), handle_of('one/two/three')
      write('../file.handle', file); write('../directory.handle', directory)
      os.rename('one/two/three/file', 'other/moved'); os.rename('one/two', 'other/two')
      equal(read_by(file), b'text')
      forget_inodes('.')
      equal(read_by(file), b'text')
    `);
    await mounted.crashAndRestart();
    await python(`
      file, directory = read('../file.handle'), read('../directory.handle')
      equal(read_by(file), b'text')
      with opened(directory) as fd: equal(os.readlink(f'/proc/self/fd/{fd}'), os.path.abspath('other/two/three'))
      os.unlink('other/moved'); write('other/moved', b'another')
      os.rmdir('other/two/three'); os.mkdir('other/two/three')
      for _ in ('while the kernel may know them', 'once it does not'):
          for handle in (file, directory): fails('ESTALE', read_by, handle)
          forget_inodes('.')
    `);
  });

  it('gives ESTALE on a subtree mount for what lies outside it', async () => {
    await python(`
      os.makedirs('jail/inner'); os.mkdir('outside')
      for name in ('jail/inner/own', 'outside/secret', 'outside/linked'): write(name, name.encode())
      os.link('outside/linked', 'jail/inner/link')
    `);
    const subtree = await cluster.mount(sandbox(), ['--path', '/jail'], 'subtree');
    await python(`
      for name in ('jail/inner/own', 'outside/linked'): equal(read_by(handle_of(name), '../subtree'), name.encode())
      # On the subtree's mount, the number of its own top directory would stand for the root of the file system.
      for name in ('outside/secret', 'outside', 'jail'): fails('ESTALE', read_by, handle_of(name), '../subtree')
    `);
    await subtree.unmount();
  });

  it('makes writes through closed handles durable at an fsync on a new one', async () => {
    await python(`
      os.mknod('committed'); handle = handle_of('committed')
      for at in (2, 0, 3, 1):
          with opened(handle, os.O_WRONLY) as fd: os.pwrite(fd, content(at, 300_000), at * 300_000)
      with opened(handle) as fd: os.fsync(fd)
    `);
    await mounted.kill();
    // As after the loss of the machine.
    await sandbox().sh('rm -r state-home/sfs/mounts/mnt-*');
    await mounted.start();
    await python(`
      equal(read('committed'), b''.join(content(at, 300_000) for at in range(4)))
    `);
  });
});
