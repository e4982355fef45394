// Mount options, for mount(2) and for fusermount3. A mount is nosuid and nodev unless asked otherwise, since any client
// of the cluster can make a setuid file or a device node.

import { OperatorError } from '../../core/errors.js';
import { MAX_IO_BYTES } from './protocol.js';

export interface MountChoices {
  readonly allowOther: boolean;
  readonly readOnly: boolean;
  /** As given to `-o`. Each may hold several, separated by commas. */
  readonly extraOptions: readonly string[];
  /** As the option `fsname`, but any text. */
  readonly fsname?: string;
}

export interface MountSettings {
  /** What `df` shows as the device. */
  readonly source: string;
  /** For mount(2). */
  readonly flags: number;
  /** The same for fusermount3. */
  readonly flagNames: readonly string[];
  readonly fuseOptions: readonly string[];
}

/** The option that sets each MS_ flag, and the one that clears it. */
const FLAGS = [
  { bit: 1, set: 'ro', clear: 'rw' },
  { bit: 2, set: 'nosuid', clear: 'suid' },
  { bit: 4, set: 'nodev', clear: 'dev' },
  { bit: 8, set: 'noexec', clear: 'exec' },
  { bit: 16, set: 'sync', clear: 'async' },
  { bit: 1024, set: 'noatime', clear: 'atime' },
];

/** True of every mount already, or addressed to mount(8) and systemd. */
const WITHOUT_EFFECT =
  /^(default_permissions|relatime|nodiratime|defaults|_netdev|nofail|(no)?auto|(no)?users?|(user=|comment=|[xX]-).*)$/;
const SOURCE = /^fsname=([\w.:@/+[\]-]+)$/;

export function settingsOf({ allowOther, readOnly, extraOptions, fsname }: MountChoices): MountSettings {
  const options = ['nosuid', 'nodev', ...extraOptions.flatMap((list) => list.split(',')), readOnly ? 'ro' : ''];
  options.forEach(check);
  const isSet = (flag: (typeof FLAGS)[number]): boolean =>
    options.lastIndexOf(flag.set) > options.lastIndexOf(flag.clear);
  const others = allowOther || options.includes('allow_other') ? ['allow_other'] : [];
  return {
    source: options.map((option) => SOURCE.exec(option)?.[1]).findLast(Boolean) ?? fsname ?? 'sfs',
    flags: FLAGS.filter(isSet).reduce((flags, { bit }) => flags | bit, 0),
    flagNames: FLAGS.map((flag) => (isSet(flag) ? flag.set : flag.clear)),
    fuseOptions: ['default_permissions', `max_read=${MAX_IO_BYTES}`, ...others],
  };
}

/** For libfuse and fusermount, which split their options at commas. */
export function fsnameOption(source: string): string {
  return `fsname=${source.replace(/[,\\]/g, '\\$&')}`;
}

function check(option: string): void {
  const known = [...FLAGS.flatMap(({ set, clear }) => [set, clear]), 'allow_other'];
  if (option === '' || known.includes(option) || WITHOUT_EFFECT.test(option) || SOURCE.test(option)) return;
  throw new OperatorError(`bad mount option ${JSON.stringify(option)}: use ${known.join(', ')} or fsname=NAME`);
}
