import { describeInEachMode } from '../support/modes.js';
import { scaled } from '../support/scale.js';

const ROUNDS = scaled(40, 3000);

describeInEachMode('two mounts, with no sleep between them', (rig) => {
  it('reads there what was closed here, in both directions #soak', () =>
    rig.pythonOnBoth(`
      dice = random.Random(1)
      for round in range(${ROUNDS}):
          here, there = dice.sample([A, B], 2)
          name, data = dice.choice(['same', 'same', f'new-{round}']), dice.randbytes(dice.choice([0, 9, 9, 9, 5000, 300000]))
          write(here + name, data)
          equal((round, read(there + name)), (round, data))
    `));

  it('sees an overwrite that changes neither size nor mtime #soak', () =>
    rig.pythonOnBoth(`
      write(A + 'file', bytes(8192))
      for round in range(${ROUNDS}):
          write(A + 'file', content(round, 8192), 'r+b'); os.utime(A + 'file', (1, 1))
          equal(read(B + 'file'), content(round, 8192))
    `));

  it('sees a file replaced by rename, and never a gap #soak', () =>
    rig.pythonOnBoth(`
      write(A + 'config', b'0')
      def watch():
          latest = 0
          while latest < ${ROUNDS}:
              seen = int(read(B + 'config'))
              assert seen >= latest, (seen, latest)
              latest = seen
      watched = fork(watch)
      for round in range(1, ${ROUNDS} + 1):
          write(A + 'draft', b'%d' % round); os.rename(A + 'draft', A + 'config')
          equal(read(B + 'config'), b'%d' % round)
      watched()
    `));

  it('gives a racing O_EXCL one winner #soak', () =>
    rig.pythonOnBoth(`
      def race(side, mark):
          for round in range(${ROUNDS}):
              with contextlib.suppress(FileExistsError):
                  write(f'{side}{round}', mark, 'xb')
                  write(f'{side}won-{round}-{mark.decode()}', b'')
      for finished in [fork(lambda: race(A, b'a')), fork(lambda: race(B, b'b'))]: finished()
      winners = [f'won-{round}-{read(f"{A}{round}").decode()}' for round in range(${ROUNDS})]
      equal(sorted(name for name in os.listdir(B) if name.startswith('won')), sorted(winners))
    `));

  it('loses no append when both append #soak', () =>
    rig.pythonOnBoth(String.raw`
      lines = lambda side: [f'{side} {round}\n'.encode() for round in range(${ROUNDS})]
      def append(side):
          kept_open = open(side + 'log', 'ab', 0)
          for round, line in enumerate(lines(side)):
              kept_open.write(line) if round % 3 else write(side + 'log', line, 'ab')
          kept_open.close()
      for finished in [fork(lambda: append(A)), fork(lambda: append(B))]: finished()
      log = read(A + 'log').splitlines(True)
      equal(len(log), 2 * ${ROUNDS})
      for side in (A, B): equal([line for line in log if line.startswith(side.encode())], lines(side))
    `));

  for (const lock of ['flock', 'lockf']) {
    it(`keeps a counter exact under ${lock}, on handles that stay open #soak`, () =>
      rig.pythonOnBoth(`
        write(A + 'counter', b'0')
        def count(side):
            fd = os.open(side + 'counter', os.O_RDWR)
            for _ in range(${ROUNDS}):
                fcntl.${lock}(fd, fcntl.LOCK_EX)
                os.pwrite(fd, b'%d' % (int(os.pread(fd, 20, 0)) + 1), 0)
                fcntl.${lock}(fd, fcntl.LOCK_UN)
        for finished in [fork(lambda: count(A)), fork(lambda: count(B))]: finished()
        equal(int(read(B + 'counter')), 2 * ${ROUNDS})
      `));
  }

  it('finds a name that the other mount made after a failed lookup, and misses it once removed', () =>
    rig.pythonOnBoth(`
      for round in range(20):
          fails('ENOENT', read, B + 'name')
          write(A + 'name', b'%d' % round)
          equal((read(B + 'name'), os.listdir(B)), (b'%d' % round, ['name']))
          os.unlink(A + 'name')
          equal(os.listdir(B), [])
    `));

  it('applies once each change made during a first listing, and the echo of its own', () =>
    rig.pythonOnBoth(`
      for i in range(400): write(f'{A}old-{i}', b'')
      def change(side, start):
          for i in range(start, 60, 2):
              os.mkdir(f'{side}new-{i}'); os.unlink(f'{side}old-{i}')
      changes = [fork(lambda: change(A, 0)), fork(lambda: change(B, 1))]
      lasting = {f'old-{i}' for i in range(60, 400)}
      for _ in range(5):
          names = os.listdir(B)
          equal((len(names), lasting - set(names)), (len(set(names)), set()))
      for finished in changes: finished()
      for side in (A, B):
          equal(sorted(os.listdir(side)), sorted(lasting | {f'new-{i}' for i in range(60)}))
          equal(os.stat(side).st_nlink, 62)
    `));

  it('shows a tailing reader written bytes or the end, never zeros', () =>
    rig.pythonOnBoth(`
      data = content(1, 60 * 3001).replace(bytes(1), b'x')
      write(A + 'log', b'')
      def append():
          with open(A + 'log', 'ab', 0) as log:
              for at in range(0, len(data), 3001):
                  log.write(data[at:at + 3001]); time.sleep(0.005)
      appended, fd, seen = fork(append), os.open(B + 'log', os.O_RDONLY), b''
      while len(seen) < len(data):
          seen += os.read(fd, 65536)
          assert data.startswith(seen), f'wrong bytes before {len(seen)}'
      appended()
    `));

  it('counts links right when one mount links and the other unlinks', () =>
    rig.pythonOnBoth(`
      write(A + 'original', b'text')
      equal(os.stat(B + 'original').st_nlink, 1)
      os.link(A + 'original', A + 'link')
      equal(os.stat(B + 'original').st_nlink, 2)
      os.unlink(B + 'original')
      equal([(os.stat(side + 'link').st_nlink, read(side + 'link')) for side in (A, B)], [(1, b'text')] * 2)
    `));

  it('keeps a file readable where it is open when the other mount unlinks it', () =>
    rig.pythonOnBoth(`
      write(A + 'file', content(1, 5 * MiB))
      with open(B + 'file', 'rb') as file:
          os.unlink(A + 'file'); os.fsync(os.open('a', os.O_RDONLY))
          equal((os.listdir(B), os.fstat(file.fileno()).st_nlink), ([], 0))
          equal(file.read(), content(1, 5 * MiB))
    `));

  for (const [where, other] of [
    ['one mount', 'A'],
    ['two mounts', 'B'],
  ]) {
    describe(`locks on ${where}`, () => {
      const setUp = `
        write(A + 'file', b'')
        mine, NOW = os.open(A + 'file', os.O_RDWR), fcntl.LOCK_NB
        def elsewhere(action): return fork(lambda: action(os.open(${other} + 'file', os.O_RDWR)))`;

      it('shares and excludes with flock, until the last duplicate closes', () =>
        rig.pythonOnBoth(`${setUp}
        fcntl.flock(mine, fcntl.LOCK_SH)
        elsewhere(lambda fd: (fcntl.flock(fd, fcntl.LOCK_SH | NOW), fails('EAGAIN', fcntl.flock, fd, fcntl.LOCK_EX | NOW)))()
        fcntl.flock(mine, fcntl.LOCK_EX)
        duplicate = os.dup(mine); os.close(mine)
        elsewhere(lambda fd: fails('EAGAIN', fcntl.flock, fd, fcntl.LOCK_SH | NOW))()
        os.close(duplicate)
        elsewhere(lambda fd: fcntl.flock(fd, fcntl.LOCK_EX))()
        `));

      it('locks and splits ranges with fcntl, until any handle of the owner closes', () =>
        rig.pythonOnBoth(`${setUp}
        fcntl.lockf(mine, fcntl.LOCK_EX, 100, 0); fcntl.lockf(mine, fcntl.LOCK_UN, 20, 40)
        def probe(fd):
            fcntl.lockf(fd, fcntl.LOCK_EX | NOW, 20, 40)
            fails('EAGAIN', fcntl.lockf, fd, fcntl.LOCK_SH | NOW, 1, 39)
            holder = fcntl.fcntl(fd, fcntl.F_GETLK, struct.pack('hhqqi4x', fcntl.F_RDLCK, 0, 70, 1, 0))
            equal(struct.unpack('hhqqi4x', holder)[:4], (fcntl.F_WRLCK, 0, 60, 40))
        elsewhere(probe)()
        read(A + 'file')
        elsewhere(lambda fd: fcntl.lockf(fd, fcntl.LOCK_EX | NOW))()
        `));

      for (const lock of ['flock', 'lockf']) {
        it(`interrupts a wait for ${lock}, and never grants that lock later`, () =>
          rig.pythonOnBoth(`${setUp}
        def give_up(*_): raise TimeoutError(errno.ETIMEDOUT, 'alarm')
        (hear, tell), (await_end, end) = os.pipe(), os.pipe()
        def wait_briefly(fd):
            signal.signal(signal.SIGALRM, give_up); signal.setitimer(signal.ITIMER_REAL, 0.15)
            fails('ETIMEDOUT', fcntl.${lock}, fd, fcntl.LOCK_EX)
            os.write(tell, b'.'); os.read(await_end, 1)
        fcntl.${lock}(mine, fcntl.LOCK_EX)
        waiter = elsewhere(wait_briefly)
        os.close(tell); os.read(hear, 1)
        successor = elsewhere(lambda fd: fcntl.${lock}(fd, fcntl.LOCK_EX))
        fcntl.${lock}(mine, fcntl.LOCK_UN)
        successor()
        os.write(end, b'.'); waiter()
          `));
      }
    });
  }
});
