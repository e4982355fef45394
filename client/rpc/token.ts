/**
 * The cluster secret never crosses the wire. A caller sends `v1.EXPIRY.SCOPE.MAC` instead, where the MAC is
 * HMAC-SHA256 of the first three parts under the secret.
 */
import { createHmac, timingSafeEqual } from 'node:crypto';

/** The scope of a caller that holds the secret, and so may do anything. */
const CLUSTER_SCOPE = 'cluster';

/** Also how far a client's clock may lag behind a server's. */
const LIFETIME_SECONDS = 300;

export type TokenVerdict = 'valid' | 'expired' | 'invalid';

function sign(secret: string, claims: string): string {
  return createHmac('sha256', secret).update(claims).digest('base64url');
}

export function mintToken(secret: string, nowMs = Date.now()): string {
  const claims = `v1.${Math.floor(nowMs / 1000) + LIFETIME_SECONDS}.${CLUSTER_SCOPE}`;
  return `${claims}.${sign(secret, claims)}`;
}

export function checkToken(secret: string, token: string, nowMs = Date.now()): TokenVerdict {
  const [, claims, expiry, scope, mac] = /^(v1\.(\d{1,12})\.([\w-]+))\.([\w-]{43})$/.exec(token) ?? [];
  if (claims === undefined || mac === undefined || scope !== CLUSTER_SCOPE) return 'invalid';
  if (!timingSafeEqual(Buffer.from(mac), Buffer.from(sign(secret, claims)))) return 'invalid';
  return Number(expiry) * 1000 > nowMs ? 'valid' : 'expired';
}

/** What a server tells a caller whose token it refuses. */
export function describeRefusal(verdict: Exclude<TokenVerdict, 'valid'>): string {
  return verdict === 'expired'
    ? 'the token has expired: set the clocks of both machines right'
    : 'wrong secret: set SFS_SECRET or --secret-file to the secret of this cluster';
}
