import type { Command } from 'commander';
import { ClusterBlobStore } from '../../client/blobs/cluster-blob-store.js';
import { FilerMaintenance } from '../../client/metadata/maintenance.js';
import { formatAddress, parseAddress } from '../../client/rpc/address.js';
import { OperatorError } from '../../core/errors.js';
import { createLogger } from '../../core/log.js';
import { PairRequest, type Pair } from '../../proto/generated/master.js';
import { fsck, type FsckReport } from '../../server/filer/maintenance/fsck.js';
import { isWildcard } from '../../server/master/volume-node.js';
import { askMaster } from '../cluster/ask-master.js';
import * as option from '../options.js';
import { joiningSecret } from '../secret.js';

interface Flags extends option.ClusterFlags {
  readonly filer?: string[];
  readonly removeOrphans?: boolean;
}

const PATIENCE_MS = 10_000;

export function define(command: Command): void {
  option
    .addClusterFlags(command)
    .summary('check the namespace against itself and against the volumes')
    .description(
      'Check, while the cluster stays in use, that the records of the namespace agree and that the volumes hold its blobs. Exits with 1 on a finding.',
    )
    .addOption(option.addresses('filer', 'the filer to check (default: the one that the master knows)'))
    .option('--remove-orphans', 'delete the blobs that no file, upload or journal can name')
    .action(run);
}

function filerKnownTo(master: string, { filerAddress }: Pair): string {
  if (filerAddress === '')
    throw new OperatorError(`no filer has called the master at ${master}: name one with --filer`);
  const { host, port } = parseAddress(filerAddress);
  return isWildcard(host) ? formatAddress(parseAddress(master).host, port) : filerAddress;
}

async function run(flags: Flags): Promise<void> {
  const { master, answer } = await askMaster(flags, (connection) => connection.call('pair', PairRequest.create()));
  const masters = flags.master ?? [master];
  const secret = (await joiningSecret(flags, masters)).value;
  const filer = new FilerMaintenance(flags.filer ?? [filerKnownTo(master, answer)], secret);
  const log = createLogger('silent');
  const blobs = new ClusterBlobStore({ masters: () => masters, secret, log, patienceMs: PATIENCE_MS });
  const report = await fsck({
    dump: () => filer.export(),
    master: answer,
    blobs,
    removeOrphans: !!flags.removeOrphans,
  });
  console.log(flags.json ? JSON.stringify(report, undefined, 2) : describe(report));
  if (report.findingCount > 0) process.exitCode = 1;
}

function describe({ findings, findingCount, inodes, blobs, foreignBlobs, removedBlobs }: FsckReport): string {
  const lines = findings.map(({ ino, path, message }) => {
    if (ino === undefined) return message;
    return `${path === undefined ? `inode ${ino}` : JSON.stringify(path)}: ${message}`;
  });
  if (findingCount > findings.length) lines.push(`and ${findingCount - findings.length} more`);
  if (removedBlobs > 0) lines.push(`removed ${removedBlobs} orphan blobs`);
  if (foreignBlobs > 0) lines.push(`left ${foreignBlobs} blobs alone, whose keys this namespace had not reserved`);
  const verdict = findingCount === 0 ? 'no findings' : `${findingCount} finding${findingCount === 1 ? '' : 's'}`;
  return [...lines, `checked ${inodes} files and directories, and ${blobs} blobs: ${verdict}`].join('\n');
}
