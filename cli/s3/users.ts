// What `sfs user` does. A secret key is printed once, when it is set.

import { FileClient } from '../../client/files/file-client.js';
import { callObjects } from '../../client/objects/object-calls.js';
import { OperatorError } from '../../core/errors.js';
import { createLogger } from '../../core/log.js';
import type { Credential, Identity } from '../../proto/generated/objects.js';
import { ANONYMOUS, checkDistinct, checkIdentity } from '../../server/s3/auth/identities.js';
import { takeHold } from '../cluster/holds.js';
import { defaultDataDir } from '../files.js';
import { DEFAULT_HOST, DEFAULT_PORTS } from '../options.js';
import { joiningSecret } from '../secret.js';
import { formatTable } from '../table.js';
import { decodeText } from '../text-file.js';
import { credentialsText, newCredential, readGivenFile, readIdentitiesFile } from './identities.js';

interface Flags {
  readonly filer?: string[];
  readonly dataDir?: string;
  readonly secretFile?: string;
  readonly json?: boolean;
  readonly allow?: string[];
  readonly accessKey?: string;
  readonly secretKeyFile?: string;
}

interface Users {
  readonly all: readonly Identity[];
  /** With no identity, removes the user. */
  edit(name: string, identity?: Identity): Promise<void>;
}

interface Report {
  readonly json: unknown;
  readonly text: string;
}

function existing({ all }: Users, name: string): Identity {
  const identity = all.find((one) => one.name === name);
  if (!identity) throw new OperatorError(`there is no user ${JSON.stringify(name)}; sfs user list shows them`);
  return identity;
}

function credentialsFor(name: string, { accessKey, secretKeyFile }: Flags): Credential[] {
  if (name === ANONYMOUS) return [];
  const made = newCredential();
  const secretKey = secretKeyFile && decodeText(readGivenFile(secretKeyFile, 'the secret key file'));
  return [{ accessKey: accessKey ?? made.accessKey, secretKey: secretKey ?? made.secretKey }];
}

function withoutSecrets({ name, credentials, actions }: Identity): {
  name: string;
  accessKeys: string[];
  actions: string[];
} {
  return { name, accessKeys: credentials.map(({ accessKey }) => accessKey), actions };
}

function tableOf(identities: readonly Identity[]): Report {
  const json = identities.map(withoutSecrets);
  const rows = json.map(({ name, accessKeys, actions }) => [
    name,
    accessKeys.join(',') || '-',
    actions.join(',') || '-',
  ]);
  return { json, text: formatTable([['USER', 'ACCESS KEYS', 'ACTIONS'], ...rows]) };
}

async function save(users: Users, wanted: Identity): Promise<Identity> {
  const identity = checkIdentity(wanted, 'the user');
  await users.edit(identity.name, identity);
  return identity;
}

function withKeys(identity: Identity): Report {
  const { name, actions, credentials } = identity;
  const [credential] = credentials;
  const text = credential ? credentialsText(credential, name).trimEnd() : tableOf([identity]).text;
  return { json: { name, ...credential, actions }, text };
}

export const WORK = {
  list: (users) => Promise.resolve(tableOf(users.all)),

  async add(users, name, flags) {
    if (users.all.some((one) => one.name === name.trim())) {
      throw new OperatorError(`the user ${name} exists; change it with sfs user set or sfs user rotate`);
    }
    return withKeys(await save(users, { name, credentials: credentialsFor(name, flags), actions: flags.allow ?? [] }));
  },

  set: async (users, name, flags) =>
    tableOf([await save(users, { ...existing(users, name), actions: flags.allow ?? [] })]),

  rotate: async (users, name, flags) =>
    withKeys(await save(users, { ...existing(users, name), credentials: credentialsFor(name, flags) })),

  async remove(users, name) {
    await users.edit(existing(users, name).name);
    return { json: { removed: name }, text: `removed ${name}` };
  },

  async import(users, file) {
    const identities = readIdentitiesFile(file);
    const kept = users.all.filter(({ name }) => !identities.some((one) => one.name === name));
    checkDistinct([...kept, ...identities], `${file} and the users that exist`);
    for (const identity of identities) await users.edit(identity.name, identity);
    return tableOf(identities);
  },
} satisfies Record<string, (users: Users, argument: string, flags: Flags) => Promise<Report>>;

/** The hold lasts as long as this command, so that an embedded cluster does not end in the middle of it. */
async function localFiler(dataDir: string | undefined): Promise<string> {
  const hold = await takeHold(dataDir ?? defaultDataDir());
  if (hold) return hold.server.filer;
  if (dataDir === undefined) return `${DEFAULT_HOST}:${DEFAULT_PORTS.filer}`;
  throw new OperatorError(`no cluster runs in ${dataDir}; mount it, or name a filer with --filer`);
}

export async function manageUsers(work: keyof typeof WORK, argument: string, flags: Flags): Promise<void> {
  const filers = flags.filer ?? [await localFiler(flags.dataDir)];
  const secret = (await joiningSecret(flags, filers)).value;
  const client = await FileClient.open({ filers, secret, purpose: 'sfs user', log: createLogger('warn') });
  try {
    const { identities, version } = await callObjects(client.session, 'getIdentities', {});
    // Each edit is made only on the state that was read, so two commands cannot undo each other.
    let settingsVersion = version;
    const edit = async (name: string, identity?: Identity): Promise<void> =>
      void (await callObjects(
        client.session,
        'editIdentity',
        { name, identity },
        { settingsVersion: settingsVersion++ },
      ));
    const { json, text } = await WORK[work]({ all: identities, edit }, argument, flags);
    console.log(flags.json ? JSON.stringify(json, undefined, 2) : text);
  } finally {
    await client.close();
  }
}
