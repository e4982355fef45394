import assert from 'node:assert/strict';
import fc from 'fast-check';
import type { Layout, LayoutDisk, Step } from '../../core/placement/layout.js';
import { planBalance, planDrain, planRepair } from '../../core/placement/planner.js';
import { copiesOf, isNoWorse, place, usableBytes, type Site } from '../../core/placement/replication.js';

const rules = fc.constantFrom('000', '001', '010', '100', '110', '200', '011', '002');
const name = (count: number) => fc.nat(count - 1).map(String);
const disks = fc
  .array(fc.record({ dataCenter: name(3), rack: name(2), machine: name(3) }), { minLength: 1, maxLength: 9 })
  .map((sites) =>
    sites.map(({ dataCenter, rack, machine }, index): LayoutDisk => {
      const space = { totalBytes: 1000, freeBytes: 1000, isUp: true, isDraining: false };
      return {
        id: `d${index}`,
        server: dataCenter + rack + machine,
        dataCenter,
        rack,
        path: '',
        diskType: '',
        ...space,
      };
    }),
  );

/** Volumes on any disks of different servers, whether or not that meets their rule. */
const layouts = disks.chain((all) => {
  const copies = fc.uniqueArray(fc.constantFrom(...all), {
    minLength: 1,
    maxLength: 3,
    selector: (disk) => disk.server,
  });
  const volume = fc.record({ replication: rules, sizeBytes: fc.integer({ min: 1, max: 50 }), copies });
  return fc.array(volume, { maxLength: 12 }).map((volumes): Layout => ({
    disks: all,
    volumes: volumes.map((each, id) => ({
      ...each,
      id,
      diskType: '',
      copies: each.copies.map((disk) => disk.id),
      staleCopies: [],
    })),
  }));
});

/** The rule, said another way. */
function meets(rule: string, sites: Site[]) {
  const distinct = (some: Site[], field: keyof Site) => new Set(some.map((site) => site[field])).size === some.length;
  if (sites.length !== copiesOf(rule) || !distinct(sites, 'server')) return false;
  return sites.some((home) => {
    const abroad = sites.filter(({ dataCenter }) => dataCenter !== home.dataCenter);
    const otherRacks = sites.filter(({ dataCenter, rack }) => dataCenter === home.dataCenter && rack !== home.rack);
    return (
      `${abroad.length}${otherRacks.length}` === rule.slice(0, 2) &&
      distinct(abroad, 'dataCenter') &&
      distinct(otherRacks, 'rack')
    );
  });
}

const subsets = <T>(items: T[]) =>
  items.reduce<T[][]>((all, item) => [...all, ...all.map((some) => [...some, item])], [[]]);
const sitesOf = (layout: Layout, ids: readonly string[]) => layout.disks.filter(({ id }) => ids.includes(id));

/** Requires of each step what the master does. */
function apply(layout: Layout, steps: Step[]): Layout {
  const volumes = [...layout.volumes];
  for (const { volume, from, to } of steps) {
    const { copies, replication } = volumes[volume]!;
    const after = [...copies.filter((id) => id !== from?.id), ...(to ? [to.id] : [])];
    assert.ok(isNoWorse(replication, sitesOf(layout, copies), sitesOf(layout, after)));
    assert.equal(new Set(sitesOf(layout, after).map(({ server }) => server)).size, after.length);
    volumes[volume] = { ...volumes[volume]!, copies: after };
  }
  return { ...layout, volumes };
}

const check = (property: fc.IProperty<unknown>) => fc.assert(property, { seed: 1, numRuns: 300, endOnFailure: true });

describe('placement', () => {
  it('meets a rule exactly when some of the disks can', () => {
    check(
      fc.property(rules, disks, (rule, all) => {
        const { added, missing } = place(rule, [], all);
        assert.equal(
          missing === 0,
          subsets(all).some((some) => meets(rule, some)),
        );
        assert.equal(missing === 0, meets(rule, added));
      }),
    );
  });

  it('repairs every volume that can be, in safe steps, and then has nothing left to do', () => {
    check(
      fc.property(layouts, (layout) => {
        const { steps, stuck } = planRepair(layout);
        const repaired = apply(layout, steps);
        for (const { id, replication, copies } of repaired.volumes) {
          const isStuck = stuck.some(({ volume }) => volume === id);
          assert.equal(meets(replication, sitesOf(layout, copies)), !isStuck);
          assert.equal(isStuck, place(replication, [], layout.disks).missing > 0);
        }
        assert.deepEqual(planRepair(repaired).steps, []);
      }),
    );
  });

  it('drains a disk of all that has somewhere else to go', () => {
    check(
      fc.property(layouts, (start) => {
        const layout = apply(start, planRepair(start).steps);
        const { steps, stuck } = planDrain(layout, ['d0']);
        for (const { id, copies } of apply(layout, steps).volumes) {
          assert.ok(!copies.includes('d0') || stuck.some(({ volume }) => volume === id));
        }
      }),
    );
  });

  it('balances in safe steps that leave the disks more even', () => {
    const heldBy = ({ volumes }: Layout, id: string) =>
      volumes.reduce((sum, { copies, sizeBytes }) => sum + (copies.includes(id) ? sizeBytes : 0), 0);
    const squares = (layout: Layout) => layout.disks.reduce((sum, { id }) => sum + heldBy(layout, id) ** 2, 0);
    check(
      fc.property(layouts, (layout) => {
        const { steps } = planBalance(layout);
        assert.equal(squares(apply(layout, steps)) < squares(layout), steps.length > 0);
      }),
    );
  });

  it('counts only the space that has a partner for every copy', () => {
    assert.deepEqual(
      [usableBytes([5, 7], 1), usableBytes([10, 10, 10], 2), usableBytes([100, 3, 4], 2), usableBytes([9], 2)],
      [12, 15, 7, 0],
    );
  });
});
