"""libnfs.py CALL PATH...: makes a libnfs call such as rename, or puts a tree, on the export of with-ganesha."""
import ctypes, ctypes.util, os, sys

# libnfs 4.0 cannot encode an NFSv4 request above 4 KiB, which is why nfs-cp does not serve.
WRITE_BYTES = 3800

libnfs = ctypes.CDLL(ctypes.util.find_library('nfs'))
libnfs.nfs_init_context.restype = ctypes.c_void_p
libnfs.nfs_get_error.restype = ctypes.c_char_p
context = ctypes.c_void_p(libnfs.nfs_init_context())


def call(name, *args):
    if getattr(libnfs, 'nfs_' + name)(context, *args) < 0:
        sys.exit(f'{name}: {libnfs.nfs_get_error(context).decode()}')


def put(source, target):
    """Copies a local file or tree."""
    if os.path.isdir(source):
        call('mkdir', target)
        for name in os.listdir(source):
            put(os.path.join(source, name), os.path.join(target, name))
        return
    handle = ctypes.c_void_p()
    call('create', target, os.O_WRONLY | os.O_CREAT, 0o644, ctypes.byref(handle))
    with open(source, 'rb') as file:
        while piece := file.read(WRITE_BYTES):
            call('write', handle, ctypes.c_uint64(len(piece)), piece)
    call('fsync', handle)
    call('close', handle)


call('set_version', 4)
call('mount', b'127.0.0.1', b'/sfs')
name, paths = sys.argv[1], [os.fsencode(path) for path in sys.argv[2:]]
put(*paths) if name == 'put' else call(name, *paths)
