/** The topology, summed up for people and for statfs. Servers that are away count with their last figures. */
import { UnavailableError } from '../../client/rpc/rpc-client.js';
import type { ClusterCapacity, ClusterStatus, ServerStatus } from '../../proto/generated/master.js';
import type { Topology } from './topology.js';
import { SILENCE_MS } from './volume-node.js';

function sum<T>(items: readonly T[], pick: (item: T) => number): number {
  return items.reduce((total, item) => total + pick(item), 0);
}

function totalsOf(topology: Topology): ClusterCapacity {
  const disks = topology.nodes.flatMap((node) => node.report.disks);
  return {
    totalBytes: sum(disks, (disk) => disk.totalBytes),
    freeBytes: sum(disks, (disk) => Math.min(disk.freeAfterVacuumBytes, disk.totalBytes)),
  };
}

/** Refuses to answer while a master that has just started would make the cluster look small or full. */
export function capacityOf(topology: Topology): ClusterCapacity {
  if (topology.nodes.length === 0 || (topology.uptimeMs < SILENCE_MS && topology.unheardDisks().length > 0)) {
    throw new UnavailableError('the volume servers have not reported yet');
  }
  return totalsOf(topology);
}

export function statusOf(topology: Topology, volumeSizeBytes: number): ClusterStatus {
  const servers = serversOf(topology);
  const volumes = servers.flatMap((server) => server.disks.flatMap((disk) => disk.volumes));
  const { liveNodes, catalog } = topology;
  return {
    clusterId: catalog.clusterId,
    volumeSizeBytes,
    ...totalsOf(topology),
    usedBytes: sum(volumes, (volume) => volume.sizeBytes),
    garbageBytes: sum(volumes, (volume) => volume.garbageBytes),
    servers,
    awayVolumes: catalog.volumeIds().filter((id) => !liveNodes.some((node) => node.holds(id))),
  };
}

export function serversOf(topology: Topology): ServerStatus[] {
  const servers = new Map<string, ServerStatus>();
  for (const { address, volumes } of topology.unheardDisks()) {
    if (volumes.length > 0) servers.set(address, { address, alive: false, dataCenter: '', rack: '', disks: [] });
  }
  for (const { address, isAlive, report } of topology.nodes) {
    const { dataCenter, rack, disks } = report;
    servers.set(address, { address, alive: isAlive, dataCenter, rack, disks });
  }
  return [...servers.values()].sort((a, b) => a.address.localeCompare(b.address));
}
