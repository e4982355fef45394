"""Runs a test's script (argv[2]) in a directory (argv[1]), with helpers for the system calls that Node.js lacks."""
import contextlib, ctypes, errno, fcntl, hashlib, mmap, os, random, signal, stat, struct, sys, textwrap, time

MiB = 1 << 20
libc = ctypes.CDLL(None, use_errno=True)


def call(name, *args):
    if getattr(libc, name)(*args) < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def renameat2(old, new, flags):
    call('renameat2', -100, os.fsencode(old), -100, os.fsencode(new), flags)


def fallocate(fd, mode, offset, length):
    call('fallocate', fd, mode, ctypes.c_long(offset), ctypes.c_long(length))


def equal(actual, expected):
    assert actual == expected, f'{actual!r:.300} != {expected!r:.300}'


def fails(code, action, *args):
    try:
        action(*args)
    except OSError as error:
        equal(errno.errorcode[error.errno], errno.errorcode[getattr(errno, code)])
    else:
        raise AssertionError(f'{action.__name__}{args!r:.200} succeeded, expected {code}')


def read(path):
    with open(path, 'rb') as file:
        return file.read()


def write(path, data, mode='wb'):
    with open(path, mode) as file:
        file.write(data)


def content(seed, length):
    return random.Random(seed).randbytes(length)


@contextlib.contextmanager
def user(uid, gid=None):
    groups = os.getgroups()
    os.setgroups([])
    os.setegid(uid if gid is None else gid)
    os.seteuid(uid)
    try:
        yield
    finally:
        os.seteuid(0)
        os.setegid(0)
        os.setgroups(groups)


def fork(action):
    """Runs action in another process. Returns a function that waits for it to succeed."""
    pid = os.fork()
    if pid == 0:
        try:
            action()
            os._exit(0)
        except BaseException:
            sys.excepthook(*sys.exc_info())
            os._exit(1)
    return lambda: equal(os.waitpid(pid, 0)[1], 0)


def forget_inodes(mount_point):
    """A remount makes the kernel drop this mount's unused dentries and inodes, and no other's."""
    MS_NOSUID, MS_NODEV, MS_REMOUNT = 2, 4, 32
    call('mount', None, os.fsencode(mount_point), None, ctypes.c_ulong(MS_REMOUNT | MS_NOSUID | MS_NODEV), None)


def describe_file(path):
    info = os.lstat(path)
    facts = {name: getattr(info, 'st_' + name) for name in 'ino mode nlink uid gid rdev size mtime_ns'.split()}
    facts['xattrs'] = {name: os.getxattr(path, name, follow_symlinks=False)
                       for name in os.listxattr(path, follow_symlinks=False)}
    if stat.S_ISLNK(info.st_mode):
        facts['target'] = os.readlink(path)
    elif stat.S_ISREG(info.st_mode):
        with open(path, 'rb') as file:
            facts['sha1'] = hashlib.sha1(file.read(64 * MiB)).hexdigest()
    elif stat.S_ISDIR(info.st_mode):
        facts['names'] = sorted(os.listdir(path))
    return facts


def same_tree(one, other):
    facts, other_facts = describe_file(one), describe_file(other)
    for key in facts:
        equal((one, key, other_facts.get(key)), (one, key, facts[key]))
    for name in facts.get('names', []):
        same_tree(os.path.join(one, name), os.path.join(other, name))


os.umask(0o022)
os.chdir(sys.argv[1])
exec(textwrap.dedent(sys.argv[2]))
