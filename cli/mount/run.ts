// Wires a mount together: the mount point, the cluster, the file system, the kernel driver and the control socket.

import { createLogger, type Logger } from '../../core/log.js';
import { withIdMaps } from '../../mount/vfs/id-map.js';
import type { RunningGateway } from '../../server/s3/gateway.js';
import { stateDir } from '../files.js';
import { announceReady, catchStopSignals } from '../lifecycle.js';
import { DEFAULT_HOST } from '../options.js';
import { startS3IfAsked } from '../s3/if-asked.js';
import { defaultCacheDir, givenCacheDir, type CacheDir } from './cache-dir.js';
import { claimMountPoint } from './claim.js';
import { serveControl } from './control-server.js';
import { OWN_UID, prepareControlSocket } from './control-socket.js';
import { NONEMPTY, type MountFlags } from './flags.js';
import { MountSession, type MountFacts } from './session.js';
import { openSource, type Source } from './source.js';

export async function runMount(mountPoint: string, flags: MountFlags): Promise<void> {
  const log = createLogger(flags.logLevel);
  const mayHideFiles = flags.options?.includes(NONEMPTY) ?? false;
  await claimMountPoint(mountPoint, { mayHideFiles, patienceMs: flags.outageTimeout, log });
  // The working directory may be the mount point, or on a disk that someone will want to unmount.
  process.chdir('/');
  // An embedded cluster starts on the other core while this one loads the file system.
  const [source] = await Promise.all([openSource(flags, log), import('../../mount/open-vfs.js')]);
  let gateway: RunningGateway | undefined;
  try {
    const cache = cacheDirOf(mountPoint, flags, source, log);
    const { filers, secret, dataDir = stateDir() } = source;
    gateway = await startS3IfAsked(flags, { host: DEFAULT_HOST, filers, secret, credentialsDir: dataDir, log });
    const isReadOnly = flags.readOnly ?? flags.options?.findLast((word) => word === 'ro' || word === 'rw') === 'ro';
    const facts: MountFacts = {
      mountPoint,
      filers: source.filers,
      path: flags.path,
      mode: isReadOnly ? 'read-only' : flags.writeThrough ? 'write-through' : 'write-back',
      cacheDir: cache.path,
      dataDir: source.dataDir,
      controlSocket: prepareControlSocket(mountPoint),
    };
    await serve(await startSession(facts, flags, source.secret, log), cache, gateway?.url);
  } finally {
    await gateway?.stop();
    await source.leave();
  }
}

function cacheDirOf(mountPoint: string, flags: MountFlags, source: Source, log: Logger): CacheDir {
  if (flags.cacheDir !== undefined) return givenCacheDir(flags.cacheDir);
  const cluster = source.dataDir === undefined ? `--filer ${source.filers.join(',')}` : `--data-dir ${source.dataDir}`;
  const mounted = { identity: `${source.identity} ${flags.path}`, flags: `${cluster} --path ${flags.path}` };
  return defaultCacheDir(mountPoint, mounted, log);
}

async function startSession(facts: MountFacts, flags: MountFlags, secret: string, log: Logger): Promise<MountSession> {
  const { openVfs } = await import('../../mount/open-vfs.js');
  const { mountFuse } = await (flags.driver === 'native'
    ? import('../../mount/kernel/fuse-driver.js')
    : import('../../mount/libfuse/libfuse-driver.js'));
  const { options = [], kernelWriteback = false } = flags;
  const common = { readOnly: facts.mode === 'read-only', kernelWriteback, log };
  const vfs = await openVfs({
    ...common,
    filers: facts.filers,
    secret,
    mountPoint: facts.mountPoint,
    cacheDir: facts.cacheDir,
    path: facts.path,
    writeBufferBytes: flags.writeBuffer,
    readCacheBytes: flags.readCache,
    journalBytes: flags.journalSize,
    writeThrough: flags.writeThrough ?? false,
    patienceMs: flags.outageTimeout,
  });
  try {
    const driver = await mountFuse(withIdMaps(vfs.fs, { uid: flags.mapUid ?? [], gid: flags.mapGid ?? [] }), {
      ...common,
      mountPoint: facts.mountPoint,
      fsname: flags.fsname,
      allowOther: flags.allowOther ?? OWN_UID === 0,
      extraOptions: options.filter((word) => word !== NONEMPTY),
    });
    return new MountSession(vfs, driver, facts, log);
  } catch (error) {
    await vfs.close();
    throw error;
  }
}

async function serve(session: MountSession, cache: CacheDir, s3Url: string | undefined): Promise<void> {
  const { mountPoint, filers, dataDir, controlSocket } = session.report();
  const signals = catchStopSignals();
  void signals.first.then(() => session.detach());
  void signals.second.then(() => session.abandon());
  let stopControl: (() => Promise<void>) | undefined;
  try {
    cache.markInUse();
    stopControl = await serveControl(controlSocket, session);
    const extras = `${s3Url ? `, s3 ${s3Url}` : ''}${dataDir ? `, data in ${dataDir}` : ''}`;
    await announceReady(`mounted ${mountPoint}, filer ${filers.join(',')}${extras}`);
    await session.finished;
    cache.markDrained();
  } finally {
    await session.abandon();
    await stopControl?.();
  }
}
