import { juicefs, juicefsWriteback } from './juicefs.js';
import { local } from './local.js';
import { seaweedfs, seaweedfsWriteback } from './seaweedfs.js';
import { sfs, sfsFuseNative } from './sfs.js';
import type { System } from './system.js';

export const MOUNTED_SYSTEMS: System[] = [
  local,
  sfs,
  seaweedfs,
  seaweedfsWriteback,
  juicefs,
  juicefsWriteback,
  sfsFuseNative,
];
