// Which operation a request is, and the action that it needs. A parameter that a route does not know may name another
// operation altogether, so it is refused: `PUT /bucket/key?retention` must never replace the object.

import type { Answer, Call } from './call.js';
import { notImplemented, S3Error } from './errors.js';
import { getAcl, putAcl } from './operations/acl.js';
import * as access from './operations/bucket-access.js';
import * as buckets from './operations/buckets.js';
import { completeUpload } from './operations/complete.js';
import { copyObject, uploadPartCopy } from './operations/copy.js';
import { deleteCors, getCors, preflight, putCors } from './operations/cors.js';
import { deleteObject, deleteObjects } from './operations/delete.js';
import * as encryption from './operations/encryption.js';
import { deleteLifecycle, getLifecycle, putLifecycle } from './operations/lifecycle.js';
import { listObjects, listObjectsV2, listObjectVersions, listUploads } from './operations/listing.js';
import { abortUpload, createUpload, listParts, uploadPart } from './operations/multipart.js';
import * as locks from './operations/object-lock.js';
import { postObject } from './operations/post-form.js';
import { getObject, getObjectAttributes } from './operations/read.js';
import { securityTokenService } from './operations/sts.js';
import { deleteTagging, getTagging, putTagging } from './operations/tagging.js';
import { getVersioning, putVersioning } from './operations/versioning.js';
import { putObject } from './operations/write.js';
import type { Action } from './policy/actions.js';
import type { S3Request } from './request.js';

/** In place of an action: the operation itself says what it needs, once it knows. */
export const LATER = 'later';

export interface Route {
  readonly method: string;
  /** The parameter that selects it. */
  readonly selector?: string;
  /** The others that it knows. */
  readonly parameters: readonly string[];
  /** Absent for an operation that admits its own request. */
  readonly action?: Action | typeof LATER;
  readonly serve: (call: Call) => Promise<Answer>;
}

/** `pattern` reads as in `GET ?uploads prefix delimiter`. */
function route(pattern: string, action: Route['action'], serve: Route['serve']): Route {
  const [method = '', ...parameters] = pattern.split(' ');
  const selector = parameters[0]?.startsWith('?') ? parameters.shift()?.slice(1) : undefined;
  return { method, selector, parameters, action, serve };
}

function orCopy(put: Route['serve'], copy: Route['serve']): Route['serve'] {
  return (call) => (call.request.headers.has('x-amz-copy-source') ? copy(call) : put(call));
}

const LISTING = 'prefix delimiter encoding-type';
const PREFLIGHT = route('OPTIONS', undefined, preflight);

const SERVICE_ROUTES = [
  route('GET prefix max-buckets continuation-token bucket-region', 's3:ListAllMyBuckets', buckets.listBuckets),
  route('POST', undefined, securityTokenService),
];

const BUCKET_ROUTES = [
  route(
    `GET ?list-type ${LISTING} max-keys continuation-token start-after fetch-owner`,
    's3:ListBucket',
    listObjectsV2,
  ),
  route(`GET ?versions ${LISTING} max-keys key-marker version-id-marker`, 's3:ListBucketVersions', listObjectVersions),
  route(
    `GET ?uploads ${LISTING} max-uploads key-marker upload-id-marker`,
    's3:ListBucketMultipartUploads',
    listUploads,
  ),
  route('GET ?location', 's3:GetBucketLocation', buckets.getBucketLocation),
  route('GET ?versioning', 's3:GetBucketVersioning', getVersioning),
  route('PUT ?versioning', 's3:PutBucketVersioning', putVersioning),
  route('GET ?object-lock', 's3:GetBucketObjectLockConfiguration', locks.getLockConfiguration),
  route('PUT ?object-lock', 's3:PutBucketObjectLockConfiguration', locks.putLockConfiguration),
  route('GET ?encryption', 's3:GetEncryptionConfiguration', encryption.getEncryption),
  route('PUT ?encryption', 's3:PutEncryptionConfiguration', encryption.putEncryption),
  route('DELETE ?encryption', 's3:PutEncryptionConfiguration', encryption.deleteEncryption),
  route('GET ?lifecycle', 's3:GetLifecycleConfiguration', getLifecycle),
  route('PUT ?lifecycle', 's3:PutLifecycleConfiguration', putLifecycle),
  route('DELETE ?lifecycle', 's3:PutLifecycleConfiguration', deleteLifecycle),
  route('GET ?acl', 's3:GetBucketAcl', getAcl),
  route('PUT ?acl', 's3:PutBucketAcl', putAcl),
  route('GET ?policy', 's3:GetBucketPolicy', access.getPolicy),
  route('PUT ?policy', 's3:PutBucketPolicy', access.putPolicy),
  route('DELETE ?policy', 's3:DeleteBucketPolicy', access.deletePolicy),
  route('GET ?policyStatus', 's3:GetBucketPolicyStatus', access.getPolicyStatus),
  route('GET ?publicAccessBlock', 's3:GetBucketPublicAccessBlock', access.getPublicAccessBlock),
  route('PUT ?publicAccessBlock', 's3:PutBucketPublicAccessBlock', access.putPublicAccessBlock),
  route('DELETE ?publicAccessBlock', 's3:PutBucketPublicAccessBlock', access.deletePublicAccessBlock),
  route('GET ?ownershipControls', 's3:GetBucketOwnershipControls', access.getOwnership),
  route('PUT ?ownershipControls', 's3:PutBucketOwnershipControls', access.putOwnership),
  route('DELETE ?ownershipControls', 's3:PutBucketOwnershipControls', access.deleteOwnership),
  route('GET ?cors', 's3:GetBucketCORS', getCors),
  route('PUT ?cors', 's3:PutBucketCORS', putCors),
  route('DELETE ?cors', 's3:PutBucketCORS', deleteCors),
  route('GET ?tagging', 's3:GetBucketTagging', getTagging),
  route('PUT ?tagging', 's3:PutBucketTagging', putTagging),
  route('DELETE ?tagging', 's3:PutBucketTagging', deleteTagging),
  route('POST ?delete', LATER, deleteObjects),
  // A form's redirect, which may lead here, adds the last three.
  route(`GET ${LISTING} max-keys marker bucket key etag`, 's3:ListBucket', listObjects),
  route('HEAD', LATER, buckets.headBucket),
  route('PUT', 's3:CreateBucket', buckets.createBucket),
  route('DELETE', 's3:DeleteBucket', buckets.deleteBucket),
  route('POST', undefined, postObject),
];

const OBJECT_ROUTES = [
  route('GET ?uploadId max-parts part-number-marker encoding-type', 's3:ListMultipartUploadParts', listParts),
  route('PUT ?uploadId partNumber', 's3:PutObject', orCopy(uploadPart, uploadPartCopy)),
  route('POST ?uploadId', 's3:PutObject', completeUpload),
  route('DELETE ?uploadId', 's3:AbortMultipartUpload', abortUpload),
  route('POST ?uploads', 's3:PutObject', createUpload),
  route('GET ?attributes versionId', 's3:GetObject', getObjectAttributes),
  route('GET ?acl versionId', 's3:GetObjectAcl', getAcl),
  route('PUT ?acl versionId', 's3:PutObjectAcl', putAcl),
  route('GET ?tagging versionId', 's3:GetObjectTagging', getTagging),
  route('PUT ?tagging versionId', LATER, putTagging),
  route('DELETE ?tagging versionId', 's3:DeleteObjectTagging', deleteTagging),
  route('GET ?retention versionId', 's3:GetObjectRetention', locks.getRetention),
  route('PUT ?retention versionId', LATER, locks.putRetention),
  route('GET ?legal-hold versionId', 's3:GetObjectLegalHold', locks.getLegalHold),
  route('PUT ?legal-hold versionId', LATER, locks.putLegalHold),
  route('GET', 's3:GetObject', getObject),
  route('HEAD', 's3:GetObject', getObject),
  route('PUT', 's3:PutObject', orCopy(putObject, copyObject)),
  route('DELETE versionId', 's3:DeleteObject', deleteObject),
];

export const ROUTES = { service: SERVICE_ROUTES, bucket: BUCKET_ROUTES, object: OBJECT_ROUTES };

const SIGNING_PARAMETERS = /^(x-id|x-amz-.*|AWSAccessKeyId|Signature|Expires|content-type|content-md5)$/i;
/** Web pages add parameters of their own to an object's URL, so a read refuses only these. */
const UNBUILT_READS = ['torrent', 'annotation'];

export function routeOf({ method, bucket, key, query }: S3Request): Route {
  if (method === 'OPTIONS' && bucket !== '') return PREFLIGHT;
  const routes = ROUTES[bucket === '' ? 'service' : key === '' ? 'bucket' : 'object'];
  const found = routes.find((one) => one.method === method && (!one.selector || query.has(one.selector)));
  for (const name of query.keys()) {
    const isKnown =
      found?.serve === getObject
        ? !UNBUILT_READS.includes(name)
        : name === found?.selector || found?.parameters.includes(name) || SIGNING_PARAMETERS.test(name);
    if (!isKnown) throw notImplemented(`${method} with the parameter "${name}"`);
  }
  if (!found) throw new S3Error('MethodNotAllowed', `${method} is not allowed on this resource.`);
  return found;
}
