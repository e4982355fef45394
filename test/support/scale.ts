export const SOAK = process.env.SFS_SOAK === '1';

/** `npm test` uses the small figure. `npm run soak` uses the full one, in the tests whose titles hold `#soak`. */
export function scaled<T>(small: T, full: T): T {
  return SOAK ? full : small;
}
