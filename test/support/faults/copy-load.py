# `copy-load.py MOUNT SEED`: copies trees onto a mount, drains it, and reads older ones back, until the first error or
# wrong byte. It prints as s3-load.ts does.

import hashlib, os, random, select, shutil, subprocess, sys, time

mount, source = sys.argv[1], 'copy-source'
random.seed(sys.argv[2])
kept = {}


def make_source():
    shutil.rmtree(source, ignore_errors=True)
    os.makedirs(f'{source}/sub')
    sums = {}
    for number in range(12):
        name = f'{"sub/" * (number % 2)}f{number}'
        data = random.randbytes(int(random.random() ** 4 * (20_000 if number else 3_000_000)))
        with open(f'{source}/{name}', 'wb') as file:
            file.write(data)
        sums[name] = hashlib.md5(data).hexdigest()
    return sums


def check(tree):
    for name, expected in kept[tree].items():
        with open(f'{mount}/{tree}/{name}', 'rb') as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            assert hashlib.md5(file.read()).hexdigest() == expected, f'the bytes of {tree}/{name}'


def step(tree, sums):
    subprocess.run(['cp', '-a', source, f'{mount}/copies/new'], check=True)
    os.rename(f'{mount}/copies/new', f'{mount}/{tree}')
    subprocess.run(['sync', mount], check=True)
    kept[tree] = sums
    old = random.choice(list(kept))
    check(old)
    if random.random() < 0.6:
        shutil.rmtree(f'{mount}/{old}')
        del kept[old]


os.mkdir(f'{mount}/copies')
count = 0
while not select.select([sys.stdin], [], [], 0.25)[0]:
    sums, began, count = make_source(), time.monotonic(), count + 1
    step(f'copies/t{count}', sums)
    print('step', time.monotonic() - began, flush=True)
print('kept', *(f'{md5}  {tree}/{name}' for tree in kept for name, md5 in kept[tree].items()), sep='\n')
