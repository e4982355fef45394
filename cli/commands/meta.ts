import type { Command } from 'commander';
import { FilerMaintenance } from '../../client/metadata/maintenance.js';
import { OperatorError } from '../../core/errors.js';
import type { DumpEnd } from '../../proto/generated/maintenance.js';
import { localAddress } from '../cluster/ask-master.js';
import { readDump, writeDump } from '../dump-file.js';
import * as option from '../options.js';
import { joiningSecret } from '../secret.js';

interface Flags extends Omit<option.ClusterFlags, 'master'> {
  readonly filer?: string[];
}

export function define(command: Command): void {
  command.summary('back the namespace up, or restore it').description('Back the namespace up, or restore it.');
  option
    .addClusterFlags(command.command('export'), 'filer')
    .summary('write a backup of the namespace')
    .description("Write the names, attributes and blob lists of one moment to a file. The files' bytes are not in it.")
    .argument('[file]', 'the backup to write; - is standard output', '-')
    .action(exportTo);
  option
    .addClusterFlags(command.command('import'), 'filer')
    .summary('load a backup into an empty filer')
    .description('Load a backup into a filer whose namespace is empty. It takes effect whole, or not at all.')
    .argument('[file]', 'the backup to read; - is standard input', '-')
    .action(importFrom);
}

async function filerOf(flags: Flags): Promise<FilerMaintenance> {
  const filers = flags.filer ?? [await localAddress('filer', flags.dataDir)];
  return new FilerMaintenance(filers, (await joiningSecret(flags, filers)).value);
}

function summary(verb: string, end: DumpEnd, { json }: Flags): string {
  return json ? JSON.stringify(end) : `${verb} ${end.inodes} files and directories, in ${end.rows} records`;
}

async function exportTo(file: string, flags: Flags): Promise<void> {
  if (file === '-' && process.stdout.isTTY) throw new OperatorError('a backup is binary: name a file, or pipe it');
  const end = await writeDump(file, (await filerOf(flags)).export());
  console[file === '-' ? 'error' : 'log'](summary('exported', end, flags));
}

async function importFrom(file: string, flags: Flags): Promise<void> {
  if (file === '-' && process.stdin.isTTY) throw new OperatorError('name the backup to import, or pipe it in');
  const end = await (await filerOf(flags)).import(readDump(file));
  console.log(summary('imported', end, flags));
}
