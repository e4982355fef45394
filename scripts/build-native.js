// Builds the Rust addon when it is missing, does not load here, or its sources have changed. Prints nothing when it is
// current. It is also the package's install script, so a tarball from another platform builds from source.
import { spawnSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { copyFileSync, existsSync, readdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { homedir } from 'node:os';
import { delimiter, join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';

const crate = fileURLToPath(new URL('../native', import.meta.url));
const addon = join(crate, `sfs.${process.platform}-${process.arch}.node`);
const stamp = `${addon}.sha256`;
const target = resolve(crate, process.env.CARGO_TARGET_DIR || 'target');
const isCheckout = existsSync(join(crate, 'index.ts'));

/** Content, not times: git and npm both reset those. */
function hashSources() {
  const modules = readdirSync(join(crate, 'src'), { recursive: true }).filter((name) => name.endsWith('.rs'));
  const hash = createHash('sha256');
  for (const name of ['Cargo.toml', 'Cargo.lock', 'build.rs', ...modules.sort().map((name) => `src/${name}`)]) {
    hash.update(`${name}\0`).update(readFileSync(join(crate, name)));
  }
  return hash.digest('hex');
}

/** It may have been built against another C library. */
function loads() {
  try {
    return Boolean(createRequire(import.meta.url)(addon));
  } catch {
    return false;
  }
}

function fail(message) {
  console.error(`sfs: ${message}`);
  process.exit(1);
}

function build() {
  // sudo and systemd leave rustup's folder out of PATH.
  const PATH = [process.env.PATH, join(process.env.CARGO_HOME ?? join(homedir(), '.cargo'), 'bin')].join(delimiter);
  const cargo = (args, stdio) => spawnSync('cargo', args, { cwd: crate, env: { ...process.env, PATH }, stdio });
  if (cargo(['--version'], 'ignore').status !== 0) {
    fail('the native addon needs a Rust toolchain, and cargo does not run: install one from https://rustup.rs');
  }
  console.error('sfs: building the native addon');
  if (cargo(['build', '--release', '--locked', '--quiet', '--target-dir', target], ['ignore', 2, 2]).status !== 0) {
    fail('cargo could not build the native addon: its messages are above');
  }
  // Replaced, never overwritten: a running process has the old file mapped.
  const fresh = `${addon}.${process.pid}.node`;
  copyFileSync(join(target, 'release/libsfs_native.so'), fresh);
  renameSync(fresh, addon);
  if (!isCheckout) rmSync(join(crate, 'target'), { recursive: true, force: true });
}

const sources = hashSources();
if (!existsSync(stamp) || readFileSync(stamp, 'utf8') !== sources || !loads()) {
  build();
  writeFileSync(stamp, sources);
}
