/** Plans the moves that take plain volumes to disks of another type. Each move keeps a volume's replication. */
import { Room, type Layout, type LayoutDisk, type Plan } from './layout.js';
import { isNoWorse } from './replication.js';

export function planDiskType({ disks, volumes }: Layout, diskType: string): Plan {
  const plan: Plan = { steps: [], stuck: [] };
  const room = new Room();
  for (const { id: volume, copies, replication, sizeBytes } of volumes) {
    let held = disks.filter(({ id }) => copies.includes(id));
    if (held.length === 0) plan.stuck.push({ volume, reason: 'no current copy can be reached' });
    for (const from of held.filter((disk) => disk.diskType !== diskType)) {
      const others = held.filter((disk) => disk !== from);
      const isFar = (disk: LayoutDisk): number => Number(disk.server !== from.server);
      const [to] = disks
        .filter((disk) => room.accepts(disk, { diskType, sizeBytes }))
        .filter((disk) => others.every(({ server }) => server !== disk.server))
        .filter((disk) => isNoWorse(replication, held, [...others, disk]))
        .sort((a, b) => isFar(a) - isFar(b) || room.freeBytes(b) - room.freeBytes(a));
      if (to === undefined) {
        plan.stuck.push({
          volume,
          reason: `no such disk has room for its copy on ${from.server} in a place that suits`,
        });
        break;
      }
      room.take(to, sizeBytes);
      held = [...others, to];
      plan.steps.push({ volume, sizeBytes, from, to });
    }
  }
  return plan;
}
