// The gateway's copy of the identities and of buckets' settings. It is never trusted by itself: each request to the
// filer names the version that it was judged by, and a refusal is judged again by a new copy.

import { LRUCache } from 'lru-cache';
import type { FilerSession } from '../../client/metadata/filer-session.js';
import { callObjects } from '../../client/objects/object-calls.js';
import type { Bucket, Identity } from '../../proto/generated/objects.js';
import { signatureMismatch, type Claim } from './auth/claim.js';
import { parseGrant, type Grant } from './auth/grants.js';
import { ANONYMOUS } from './auth/identities.js';
import { S3Error } from './errors.js';

const CACHED_BUCKETS = 1024;

export interface Principal {
  readonly name: string;
  readonly grants: readonly Grant[];
  /** Absent for anonymous requests. */
  readonly secretKey?: string;
}

/** The settings at one version. */
export class View {
  readonly buckets = new LRUCache<string, Bucket>({ max: CACHED_BUCKETS });
  private readonly byAccessKey = new Map<string, Required<Principal>>();
  private readonly anonymous: Principal = { name: ANONYMOUS, grants: [] };

  /** A later identity takes an access key from an earlier one. */
  constructor(
    readonly version: number,
    identities: readonly Identity[],
  ) {
    for (const { name, credentials, actions } of identities) {
      const grants = actions.flatMap((action) => parseGrant(action) ?? []);
      if (name === ANONYMOUS) this.anonymous = { name, grants };
      for (const { accessKey, secretKey } of credentials) this.byAccessKey.set(accessKey, { name, grants, secretKey });
    }
  }

  authenticate(claim: Claim | undefined): Principal {
    if (!claim) return this.anonymous;
    const principal = this.byAccessKey.get(claim.accessKey);
    if (!principal) throw new S3Error('InvalidAccessKeyId', 'No user has that access key.');
    if (!claim.isSignedWith(principal.secretKey)) throw signatureMismatch();
    return principal;
  }
}

export class Settings {
  current = new View(-1, []);

  /** `own` identities are known to this gateway alone, and come before the filer's. */
  constructor(
    private readonly session: FilerSession,
    private readonly own: readonly Identity[],
  ) {}

  async refresh(): Promise<void> {
    const knownVersion = this.current.version < 0 ? undefined : this.current.version;
    const { version, identities } = await callObjects(this.session, 'getIdentities', { knownVersion });
    if (version !== knownVersion && version !== this.current.version) {
      this.current = new View(version, [...identities, ...this.own]);
    }
  }

  async bucket(view: View, name: string): Promise<Bucket> {
    let bucket = view.buckets.get(name);
    if (!bucket) {
      const found = await callObjects(this.session, 'getBucket', {}, { settingsVersion: view.version, bucket: name });
      view.buckets.set(name, (bucket = { ...found, xattrs: [] }));
    }
    return bucket;
  }
}
