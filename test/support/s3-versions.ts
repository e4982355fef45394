// What the tests of versions, locks, encryption and lifecycle share.

import assert from 'node:assert/strict';
import type { Mount } from './cluster.js';
import type { S3Cluster } from './s3.js';
import { SFS, useSandbox, type Sandbox } from './sandbox.js';

export async function setVersioning({ s3 }: S3Cluster, Bucket: string, Status: 'Enabled' | 'Suspended' = 'Enabled') {
  await s3.putBucketVersioning({ Bucket, VersioningConfiguration: { Status } });
  return Bucket;
}

export async function versionedBucket(cluster: S3Cluster, keys: string[] = []) {
  return setVersioning(cluster, await cluster.bucket(keys));
}

export async function lockedBucket(cluster: S3Cluster, DefaultRetention?: object) {
  const Bucket = await versionedBucket(cluster);
  const Rule = DefaultRetention && { DefaultRetention };
  await cluster.s3.putObjectLockConfiguration({
    Bucket,
    ObjectLockConfiguration: { ObjectLockEnabled: 'Enabled', Rule },
  });
  return Bucket;
}

/** Resolves with the version's id. */
export async function put({ s3 }: S3Cluster, Bucket: string, Key: string, Body: string | Buffer = Key, more = {}) {
  return (await s3.putObject({ Bucket, Key, Body, ...more })).VersionId ?? 'null';
}

/** Versions, markers and common prefixes as they come, page by page. The SDK would lose their order. */
export async function listVersions(cluster: S3Cluster, bucket: string, parameters: Record<string, string> = {}) {
  const found: { key: string; id?: string; isMarker?: boolean; isLatest?: boolean }[] = [];
  const field = (xml: string, name: string) => new RegExp(`<${name}>(.*?)</${name}>`).exec(xml)?.[1];
  for (let markers = {}; ;) {
    const query = new URLSearchParams({ ...parameters, ...markers });
    const { status, text } = await cluster.raw('GET', `/${bucket}?versions&${query}`);
    assert.equal(status, 200, text);
    for (const [, kind, xml] of text.matchAll(/<(Version|DeleteMarker|CommonPrefixes)>(.*?)<\/\1>/g)) {
      const [key, id, isLatest] = [field(xml!, 'Key'), field(xml!, 'VersionId'), field(xml!, 'IsLatest') === 'true'];
      found.push(key ? { key, id, isMarker: kind === 'DeleteMarker', isLatest } : { key: field(xml!, 'Prefix')! });
    }
    if (field(text, 'IsTruncated') !== 'true') return found;
    markers = {
      'key-marker': field(text, 'NextKeyMarker'),
      'version-id-marker': field(text, 'NextVersionIdMarker') ?? '',
    };
  }
}

/** Each key's versions as their text, newest first, with null for a delete marker. */
export async function histories(cluster: S3Cluster, bucket: string) {
  const texts: Record<string, (string | null)[]> = {};
  for (const { key, id, isMarker } of await listVersions(cluster, bucket)) {
    (texts[key] ??= []).push(isMarker ? null : await cluster.text(bucket, key, { VersionId: id }));
  }
  return texts;
}

/** Call in a `describe` within the cluster's. Its tests share one mount. */
export function useMount(cluster: S3Cluster, flags: string[] = []) {
  const sandbox = useSandbox('all');
  const shared = {} as { mount: Mount; sandbox: Sandbox };
  before(async () => Object.assign(shared, { sandbox: sandbox(), mount: await cluster.mount(sandbox(), flags) }));
  return shared;
}

/** Requires that the filer's records agree with each other and with the volumes. */
export async function requireSound(cluster: S3Cluster, sandbox: Sandbox) {
  const [master] = cluster.access.masters;
  await sandbox.sh(`"${SFS}" fsck --master ${master} --filer ${cluster.filerAddress}`);
}
