// Finds a request's claim, in whichever form it comes. A request with none is anonymous.

import { S3Error } from '../errors.js';
import type { Headers, S3Request } from '../request.js';
import type { Claim } from './claim.js';
import { v2FormClaim, v2HeaderClaim, v2QueryClaim } from './signature-v2.js';
import { V4_ALGORITHM, v4FormClaim, v4HeaderClaim, v4QueryClaim } from './signature-v4.js';

function refuseSessionToken(headers: Headers): void {
  if (headers.get('x-amz-security-token')) {
    throw new S3Error('InvalidToken', 'sfs issues no session tokens: unset AWS_SESSION_TOKEN.');
  }
}

export function claimOfRequest(request: S3Request): Claim | undefined {
  const { query, sentHeaders } = request;
  refuseSessionToken(request.headers);
  const authorization = sentHeaders.get('authorization');
  const isV4Url = query.has('X-Amz-Algorithm') || query.has('X-Amz-Signature');
  const isV2Url = query.has('AWSAccessKeyId') || query.has('Signature');
  if (Number(Boolean(authorization)) + Number(isV4Url) + Number(isV2Url) > 1) {
    throw new S3Error('InvalidArgument', 'Sign a request in its Authorization header or in its URL, not in both.');
  }
  if (isV4Url) return v4QueryClaim(request);
  if (isV2Url) return v2QueryClaim(request);
  if (!authorization) return undefined;
  if (authorization.startsWith(`${V4_ALGORITHM} `)) return v4HeaderClaim(request, authorization);
  if (authorization.startsWith('AWS ')) return v2HeaderClaim(request, authorization);
  throw new S3Error('InvalidArgument', `Unsupported Authorization type: sign with ${V4_ALGORITHM}.`);
}

export function claimOfForm(fields: Headers): Claim | undefined {
  refuseSessionToken(fields);
  function field(name: string): string {
    const value = fields.get(name);
    if (value === undefined) throw new S3Error('InvalidArgument', `A signed form needs the field ${name}.`);
    return value;
  }
  if (fields.has('x-amz-credential') || fields.has('x-amz-signature')) return v4FormClaim(field, fields);
  return fields.has('awsaccesskeyid') || fields.has('signature') ? v2FormClaim(field) : undefined;
}
