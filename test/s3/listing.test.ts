import assert from 'node:assert/strict';
import fc from 'fast-check';
import { useS3 } from '../support/s3.js';
import { times } from '../support/storage.js';

interface Query {
  Prefix?: string;
  Delimiter?: string;
  MaxKeys: number;
  after?: string;
}

const inByteOrder = (a: string, b: string) => Buffer.compare(Buffer.from(a), Buffer.from(b));

/** What S3 would list. */
function expected(keys: string[], { Prefix = '', Delimiter = '', after = '' }: Query) {
  const entries = keys
    .filter((key) => key.startsWith(Prefix))
    .map((key) => {
      const at = Delimiter ? key.indexOf(Delimiter, Prefix.length) : -1;
      return at < 0 ? key : key.slice(0, at + Delimiter.length);
    });
  return [...new Set(entries)].filter((entry) => inByteOrder(entry, after) > 0).sort(inByteOrder);
}

describe('S3 listings', () => {
  const cluster = useS3();

  /** Requires that only the last page is short. */
  async function listAll(version: 1 | 2, Bucket: string, { after, ...query }: Query) {
    const entries: string[] = [];
    for (let cursor: string | undefined, isTruncated = true; isTruncated;) {
      const page =
        version === 1
          ? await cluster.s3.listObjects({ Bucket, ...query, Marker: cursor ?? after })
          : await cluster.s3.listObjectsV2({ Bucket, ...query, StartAfter: after, ContinuationToken: cursor });
      const keys = page.Contents?.map(({ Key }) => Key!) ?? [];
      const found = [...keys, ...(page.CommonPrefixes?.map(({ Prefix }) => Prefix!) ?? [])].sort(inByteOrder);
      assert.deepEqual(keys, keys.toSorted(inByteOrder));
      isTruncated = page.IsTruncated!;
      assert.ok(isTruncated ? found.length === query.MaxKeys : found.length > 0 || entries.length === 0);
      cursor =
        (page as { NextMarker?: string }).NextMarker ??
        (page as { NextContinuationToken?: string }).NextContinuationToken;
      entries.push(...found);
    }
    return entries;
  }

  it('lists obj+, obj/x and obj1 in the byte order of the whole key, at any page size', async () => {
    const Bucket = await cluster.bucket(['obj1', 'obj/x', 'obj+']);
    for (const version of [1, 2] as const) {
      for (const MaxKeys of [1, 2, 3, 4]) {
        assert.deepEqual(await listAll(version, Bucket, { MaxKeys }), ['obj+', 'obj/x', 'obj1']);
        assert.deepEqual(await listAll(version, Bucket, { MaxKeys, Delimiter: '/' }), ['obj+', 'obj/', 'obj1']);
      }
    }
  });

  it('agrees with a model on random keys, prefixes, delimiters and cursors', async () => {
    const word = fc.string({
      unit: fc.constantFrom('a', 'b', '+', '0', 'é', '\uffee', '😀'),
      minLength: 1,
      maxLength: 2,
    });
    const key = fc
      .tuple(fc.array(word, { maxLength: 2 }), word)
      .map(([folders, name]) => [...folders, `${name}-`].join('/'));
    const keys = [...new Set(fc.sample(key, { numRuns: 60, seed: 1 })), 'a/', 'b/b/'];
    const Bucket = await cluster.bucket(keys);
    const stem = fc.tuple(fc.constantFrom(...keys), fc.nat(4)).map(([one, size]) => [...one].slice(0, size).join(''));
    const query = fc.record({
      Prefix: fc.oneof(fc.constant(''), stem),
      Delimiter: fc.constantFrom('', '/', 'a', '/b', 'é'),
      MaxKeys: fc.constantFrom(3, 8, 1000),
      after: fc.option(stem, { nil: undefined, freq: 2 }),
    });
    await fc.assert(
      fc.asyncProperty(fc.constantFrom(1, 2), query, async (version, one) => {
        assert.deepEqual(await listAll(version, Bucket, one), expected(keys, one));
      }),
      { seed: 2, numRuns: 80 },
    );
  });

  it('shows no empty directory, and ends no page early for them', async () => {
    const Bucket = await cluster.bucket(['a', 'gone/deep/key', 'z']);
    await cluster.s3.deleteObject({ Bucket, Key: 'gone/deep/key' });
    // More than one of the filer's transactions looks at.
    await times(600, (index) => cluster.gateway.client.makeDirectories(`/${Bucket}/empty${index}/below`));
    for (const Delimiter of ['', '/']) {
      for (const MaxKeys of [1, 2]) assert.deepEqual(await listAll(2, Bucket, { Delimiter, MaxKeys }), ['a', 'z']);
    }
  });

  it('encodes keys for URLs when asked, and refuses parameters that make no sense', async () => {
    const Bucket = await cluster.bucket(['a b+\x01/c', 'd\r']);
    const { text } = await cluster.raw('GET', `/${Bucket}?list-type=2&encoding-type=url&delimiter=/`);
    assert.match(text, /<Key>d%0D<\/Key>.*<Prefix>a%20b%2B%01\/<\/Prefix>/);
    for (const query of ['max-keys=-1', 'encoding-type=rot13', 'list-type=3', 'list-type=2&continuation-token=*']) {
      assert.equal((await cluster.raw('GET', `/${Bucket}?${query}`)).code, 'InvalidArgument', query);
    }
  });
});
