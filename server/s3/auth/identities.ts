// What makes an identity well formed, and the file that lists some in SeaweedFS's form. No message quotes a secret.

import { z } from 'zod';
import { OperatorError } from '../../../core/errors.js';
import type { Identity } from '../../../proto/generated/objects.js';
import { GRANT_HELP, parseGrant } from './grants.js';

/** The identity of requests that are not signed. */
export const ANONYMOUS = 'anonymous';
const MAX_CREDENTIALS = 16;
const MAX_ACTIONS = 256;

const credential = z.strictObject({
  accessKey: z
    .string()
    .trim()
    .regex(/^[\w.@+=-]{1,128}$/, 'an access key has 1 to 128 letters, digits or _.@+=-'),
  secretKey: z
    .string()
    .trim()
    .regex(/^[\x20-\x7e]{1,256}$/, 'a secret key has 1 to 256 printable ASCII characters'),
  status: z.enum(['Active', 'Inactive', '']).nullish(),
});

const action = z
  .string()
  .trim()
  .max(1300)
  .refine(parseGrant, { error: ({ input }) => `${JSON.stringify(input)} is not an action: give ${GRANT_HELP}` });

const identity = z.strictObject({
  name: z
    .string()
    .trim()
    .regex(/^[^\p{C}\uFFFD]{1,128}$/u, 'a name has 1 to 128 printable characters'),
  credentials: z.array(credential).max(MAX_CREDENTIALS).nullish(),
  actions: z.array(action).max(MAX_ACTIONS).nullish(),
  disabled: z.boolean().nullish(),
  // SeaweedFS names the owners of ACLs by these. They grant nothing.
  account: z.unknown().optional(),
});

const file = z.strictObject({ identities: z.array(identity), accounts: z.unknown().optional() });

function checked<T>(schema: z.ZodType<T>, value: unknown, source: string): T {
  const { data, error } = schema.safeParse(value);
  if (!error) return data;
  const [first] = error.issues;
  const place = first?.path.length ? ` at ${z.core.toDotPath(first.path)}` : '';
  throw new OperatorError(`${source} is wrong${place}: ${first?.message}`);
}

function identityOf({ name, credentials, actions, disabled }: z.infer<typeof identity>): Identity {
  const active = (credentials ?? []).filter(({ status }) => status !== 'Inactive');
  return {
    name,
    credentials: disabled ? [] : active.map(({ accessKey, secretKey }) => ({ accessKey, secretKey })),
    actions: disabled ? [] : (actions ?? []),
  };
}

/** `source` says where it came from, for the message. */
export function checkIdentity(value: Identity, source: string): Identity {
  return identityOf(checked(identity, value, source));
}

export function parseIdentities(text: string, source: string): Identity[] {
  let json: unknown;
  try {
    json = JSON.parse(text);
  } catch (error) {
    // The parser's own message may quote the text.
    const position = /position (\d+)/.exec(String(error))?.[1];
    const place = position ? ` on line ${text.slice(0, Number(position)).split('\n').length}` : '';
    throw new OperatorError(`${source} is not JSON${place}; it should read {"identities": [...]}`);
  }
  const identities = checked(file, json, source).identities.map(identityOf);
  checkDistinct(identities, source);
  return identities;
}

export function checkDistinct(identities: readonly Identity[], source: string): void {
  const seen = new Set<string>();
  for (const { name, credentials } of identities) {
    for (const label of [`the name ${name}`, ...credentials.map(({ accessKey }) => `the access key ${accessKey}`)]) {
      if (seen.has(label)) throw new OperatorError(`${label} is given twice in ${source}`);
      seen.add(label);
    }
  }
}
