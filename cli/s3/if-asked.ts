import type { RunningGateway } from '../../server/s3/gateway.js';
import { withoutPrefix, type PrefixedGatewayFlags } from './flags.js';
import type { Place } from './start.js';

/** A command that serves no S3 does not load it. */
export async function startS3IfAsked(flags: PrefixedGatewayFlags, place: Place): Promise<RunningGateway | undefined> {
  return flags.s3 ? (await import('./start.js')).startS3(withoutPrefix(flags), place) : undefined;
}
