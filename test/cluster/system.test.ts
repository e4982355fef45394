import assert from 'node:assert/strict';
import { readHelperCall } from '../../cli/system/helper-arguments.js';
import { ROOT, SFS, useSandbox } from '../support/sandbox.js';

describe('system integration', () => {
  const sandbox = useSandbox();

  /** With what `sfs system install` writes in place, for this script alone. */
  function onInstalledSystem(script: string) {
    const prelude = `
      sfs() { '${SFS}' "$@"; }
      sfs system install --root root
      mount -t overlay -o "lowerdir=$PWD/root/sbin:$(realpath /sbin)" overlay /sbin
    `;
    const isolated = [`${ROOT}/test/support/isolated`, sandbox().dir];
    return sandbox()
      .spawn([...isolated, 'bash', '-euxo', 'pipefail', '-c', prelude + script])
      .succeeded();
  }

  it('mounts with mount -t sfs and from fstab, and umount waits for the drain', () =>
    onInstalledSystem(`
      sfs server --data-dir data > server.out &
      until grep -q ^ready server.out; do kill -0 $!; sleep 0.05; done
      mkdir mnt sub bound
      pid_of() { sfs status $1 --json | sed -n 's/.*"pid": \\([0-9]*\\).*/\\1/p'; }

      [ -z "$(mount -t sfs 127.0.0.1:8888 mnt -o secret_file=data/secret,noexec)" ]
      [ "$(findmnt -no SOURCE,FSTYPE mnt)" = '127.0.0.1:8888 fuse.sfs' ]
      mkdir mnt/project; head -c 20000000 /dev/urandom | tee mnt/project/file > copy
      mount -o remount,ro mnt
      [[ $(touch mnt/new 2>&1) == *Read-only* ]]
      mount --bind mnt/project bound; umount bound
      [[ $(cd mnt; umount "$PWD" 2>&1 || echo "status $?") == *busy*'status 32' ]]
      pid=$(pid_of mnt)
      umount mnt
      if grep -qs '^State:.[RSD]' /proc/$pid/status; then false; fi
      # The journal has nothing that the cluster lacks.
      rm -r state-home/sfs/mounts

      echo "127.0.0.1:1,127.0.0.1:8888:/project $PWD/sub sfs _netdev,nofail,ro,x-systemd.automount,map-uid=7:0,secret-file=$PWD/data/secret 0 0" > fstab
      mount --fstab fstab -a; mount --fstab fstab -a
      [ $(findmnt -n sub | wc -l) = 1 ]; [ $(stat -c %u sub/file) = 7 ]; cmp sub/file copy
      [[ $(mount -o remount,rw sub 2>&1) == *'started read-only'* ]]
      mount --bind sub bound
      [[ $(umount sub 2>&1) == *'stays for a bind mount'* ]]
      cmp bound/file copy; umount bound

      [[ $(mount -t sfs 127.0.0.1:8888:/absent mnt 2>&1 || echo "status $?") == *'/absent is not a directory'*'status 32' ]]
      [[ $(mount -t sfs 127.0.0.1:8888 mnt -o fast 2>&1 || echo "status $?") == *'bad mount option "fast"'*'status 1' ]]
      [ -z "$(findmnt -t fuse.sfs)" ]
    `));

  it('writes units that systemd accepts, and touches no file of another package', async () => {
    const systemd = 'root/usr/local/lib/systemd/system';
    await sandbox().sh(`
      '${SFS}' system install --root root
      problems=$(systemd-analyze verify --man=no ${systemd}/sfs@.service ${systemd}/sfs-mount@.service 2>&1)
      [ -z "$problems" ] || { echo "$problems"; false; }
      echo other > root/sbin/mount.sfs
      [[ $('${SFS}' system install --root root 2>&1) == *'mount.sfs exists, and sfs did not write it'* ]]
      '${SFS}' system uninstall --root root
      [ "$(find root -type f)" = root/sbin/mount.sfs ]
    `);
  });

  it('tells a service manager when it is ready', () =>
    sandbox().python(`
      import socket, subprocess
      manager = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
      manager.bind('notify')
      env = dict(os.environ, NOTIFY_SOCKET=os.path.abspath('notify'))
      master = subprocess.Popen(['${SFS}', 'master', '--data-dir', 'data', '--port', '0'], env=env)
      equal(manager.recv(100), b'READY=1')
      manager.close(); master.terminate()
      equal(master.wait(), 0)
    `));

  it('completes commands, flags and their choices in bash', async () => {
    const offered = await sandbox().sh(`
      sfs() { '${SFS}' "$@"; }
      source <(sfs completion bash)
      offer() { COMP_WORDS=(sfs "$@") COMP_CWORD=$#; _sfs; echo "\${COMPREPLY[*]}"; }
      offer umo; offer quota set /a --ino; offer mount --driver ''; offer mount /mn
    `);
    assert.equal(offered, 'umount\n--inodes\nnative fuse-native\n\n');
  });

  it("reads mount(8)'s arguments", () => {
    const args = (...argv: string[]) =>
      readHelperCall(argv)
        .args.filter((arg) => !arg.includes('/etc/sfs'))
        .join(' ');
    assert.equal(
      args('/srv/sfs:/a:b', '/mnt', '-s', '-o', 'rw,fast,write_through,cache-dir=/a=b,user=ann'),
      'mount --data-dir=/srv/sfs --path=/a:b --write-through --cache-dir=/a=b --daemon --fsname=/srv/sfs:/a:b --options=nonempty,rw,user=ann -- /mnt',
    );
    assert.match(args('[::1]:8888', '/mnt'), /^mount --filer=\[::1\]:8888 --daemon/);
    assert.throws(() => args('host:/path', '/mnt'), /"host:\/path" names no filer/);
    assert.throws(() => args('host:1', '/mnt', '-o', 'path'), /path needs a value/);
    assert.throws(() => args('host:1'), /usage: mount -t sfs/);
  });
});
