import assert from 'node:assert/strict';
import fc from 'fast-check';
import { planDiskType } from '../../core/placement/disk-types.js';
import type { LayoutDisk } from '../../core/placement/layout.js';
import {
  missingShards,
  placeShards,
  planShardBalance,
  planShardRepair,
  type CodedVolume,
  type ShardStep,
} from '../../core/placement/shards.js';
import { describeSurvival, survivalOf } from '../../core/placement/survival.js';

/** From `dataCenter/rack/server/disk`, of which the first parts may be left out. */
function disk(id: string, own: Partial<LayoutDisk> = {}): LayoutDisk {
  const [path = '', server = path, rack = '', dataCenter = ''] = id.split('/').reverse();
  const state = { diskType: '', totalBytes: 10_000, freeBytes: 10_000, isUp: true, isDraining: false };
  return { id, path, server, rack, dataCenter, ...state, ...own };
}

const servers = (count: number, place = '') =>
  Array.from({ length: count }, (_, index) => disk(`${place}${place.replaceAll('/', '')}s${index}/d`));

function placed(disks: LayoutDisk[], dataShards = 10, parityShards = 4, id = 1): CodedVolume {
  const volume = { id, dataShards, parityShards, diskType: '', shardBytes: 100 };
  return { ...volume, shards: placeShards(disks, volume) };
}

function after(volume: CodedVolume, steps: ShardStep[]): CodedVolume {
  let { shards } = volume;
  for (const { shard, from, to } of steps.filter((step) => step.volume === volume.id)) {
    const distinct = new Set(shards.map((held) => held.shard)).size;
    shards = shards
      .filter((held) => held.shard !== shard || held.disk !== from)
      .concat(to ? [{ shard, disk: to }] : []);
    assert.ok(new Set(shards.map((held) => held.shard)).size >= distinct, 'a step lost a shard');
  }
  return { ...volume, shards };
}

describe('the shard planner', () => {
  it('spreads over data centers, racks, servers and disks, and says what that survives', () => {
    assert.deepEqual(survivalOf(placed(servers(7))), { dataCenters: 0, racks: 0, servers: 2, disks: 2 });
    const racks = ['a', 'b', 'c', 'd'].flatMap((rack) => servers(4, `${rack}/`));
    assert.deepEqual(survivalOf(placed(racks)), { dataCenters: 0, racks: 1, servers: 4, disks: 4 });
    const centers = [...servers(8, 'x/r/'), ...servers(3, 'y/r/'), ...servers(3, 'z/r/')];
    assert.deepEqual(survivalOf(placed(centers, 6, 3)), { dataCenters: 1, racks: 1, servers: 3, disks: 3 });
    const oneServer = survivalOf(
      placed(
        [...'abcdef'].map((name) => disk(`s/${name}`)),
        4,
        2,
      ),
    );
    assert.equal(
      describeSurvival(oneServer),
      'survives the loss of any 2 disks; WARNING: the loss of one server would lose data',
    );
  });

  it('does not crowd a lone server for the sake of a rack whose loss is fatal anyway', () => {
    assert.equal(survivalOf(placed([...servers(1, 'a/'), ...servers(6, 'b/')])).servers, 2);
  });

  it('uses only disks of the right type that are up, stay and have room', () => {
    const unfit = [{ diskType: 'hdd' }, { isUp: false }, { isDraining: true }, { freeBytes: 99 }];
    const disks = [disk('small', { freeBytes: 250 }), ...unfit.map((own, index) => disk(`unfit${index}`, own))];
    assert.deepEqual(
      placed(disks).shards.map((held) => held.disk.id),
      ['small', 'small'],
    );
  });

  it('rebuilds the most endangered volume first, and the others when one is beyond repair', () => {
    const disks = servers(7);
    const volumes = [1, 5, 4].map((lost, index) => {
      const volume = placed(disks, 10, 4, index + 1);
      return { ...volume, shards: volume.shards.slice(lost) };
    });
    const { steps, stuck } = planShardRepair({ disks, volumes });
    assert.deepEqual(
      steps.map(({ volume }) => volume),
      [3, 3, 3, 3, 1],
    );
    assert.deepEqual(stuck, [{ volume: 2, reason: 'it needs 10 shards, and only 9 can be reached' }]);
  });

  it('moves parity shards first', () => {
    const disks = servers(3);
    const { steps } = planShardBalance({ disks, volumes: [placed(disks.slice(0, 2), 4, 2)] });
    assert.deepEqual(
      steps.map(({ shard, to }) => [shard, to]),
      [
        [5, disks[2]],
        [4, disks[2]],
      ],
    );
  });

  it('makes any layout whole, then as safe as a fresh one, and then leaves it alone', () => {
    const site = fc.tuple(fc.nat(1), fc.nat(2), fc.nat(2), fc.nat(1));
    const sites = fc.uniqueArray(site, { minLength: 2, maxLength: 12, selector: String });
    const places = fc.array(fc.array(fc.nat(), { minLength: 1, maxLength: 2 }), { minLength: 6, maxLength: 6 });
    const property = fc.property(sites, places, fc.nat(2), (sites, places, lost) => {
      const disks = sites.map(([a, b, c, d], index) =>
        disk(`${a}/${b}/${a}${b}${c}/${d}`, { isDraining: index === 1 }),
      );
      const shards = places
        .flatMap((picks, shard) =>
          [...new Set(picks.map((pick) => disks[pick % disks.length]!))].map((disk) => ({ shard, disk })),
        )
        .filter(({ shard }) => shard >= lost);
      const fresh = placed(disks, 4, 2);
      const repair = planShardRepair({ disks, volumes: [{ ...fresh, shards }] });
      const whole = after({ ...fresh, shards }, repair.steps);
      assert.deepEqual([repair.stuck, missingShards(whole), whole.shards.length], [[], [], 6]);
      assert.ok(whole.shards.every((held) => !held.disk.isDraining));
      const even = after(whole, planShardBalance({ disks, volumes: [whole] }).steps);
      assert.deepEqual(survivalOf(even), survivalOf(fresh));
      for (const plan of [planShardRepair, planShardBalance])
        assert.deepEqual(plan({ disks, volumes: [even] }).steps, []);
    });
    fc.assert(property, { seed: 1, numRuns: 300 });
  });
});

describe('the planner for disk types', () => {
  it('keeps each copy on its server if it can, and the replication always', () => {
    const hdd = { diskType: 'hdd' };
    const disks = [disk('r/a/1'), disk('q/b/1'), disk('r/a/2', hdd), disk('r/c/2', hdd), disk('q/d/2', hdd)];
    const volumes = [
      { id: 1, replication: '010', diskType: '', sizeBytes: 1, copies: ['r/a/1', 'q/b/1'], staleCopies: [] },
    ];
    assert.deepEqual(
      planDiskType({ disks, volumes }, 'hdd').steps.map(({ to }) => to?.id),
      ['r/a/2', 'q/d/2'],
    );
    assert.match(planDiskType({ disks: disks.slice(0, 4), volumes }, 'hdd').stuck[0]!.reason, /copy on b/);
  });
});
