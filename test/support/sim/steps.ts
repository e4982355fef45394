// What scenarios on two simulated mounts share.

import type { World } from './world.js';

export const PAST_LEASE_MS = 20_000;

export async function twoMounts(world: World, settings = {}) {
  const [a, b] = [await world.mount(settings), await world.mount(settings)];
  await a.mkdir('/d');
  return [a, b];
}

export async function timed(work: Promise<unknown>) {
  const startMs = Date.now();
  await work;
  return Date.now() - startMs;
}

export const isReply = ({ body }) => body.$case === 'reply' && body.value.result?.$case !== 'renewal';
export const isWritten = ({ body }) => body.$case === 'reply' && body.value.result?.$case === 'written';
