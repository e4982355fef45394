// From an HTTP request to its response: route, admit, serve, and answer.

import { randomBytes } from 'node:crypto';
import type { IncomingMessage, OutgoingHttpHeaders, ServerResponse } from 'node:http';
import { sendPieces } from '../../client/files/stream-reader.js';
import { hasCode } from '../../core/errors.js';
import type { Logger } from '../../core/log.js';
import { nameFromText } from '../../core/names.js';
import { discardBody } from '../common/http/body.js';
import { cut } from '../common/http/url.js';
import { claimOfRequest } from './auth/authenticate.js';
import { Call, type Answer, type Services } from './call.js';
import { S3Error, toS3Error } from './errors.js';
import { corsHeaders } from './operations/cors.js';
import { parseRequest } from './request.js';
import { LATER, routeOf } from './routes.js';
import { refuseUnbuiltHeaders } from './unbuilt.js';
import { xmlDocument } from './xml.js';

/** No bucket's name begins with a dot. */
const HEALTH_PATH = '/.healthz';
/** Of the errors that can be found without asking the filer. */
const FAULT_STATUSES = new Set([400, 411, 501]);

export class Handler {
  private readonly idPrefix = randomBytes(4).toString('hex');
  private count = 0;

  constructor(
    private readonly services: Services,
    private readonly domains: readonly string[],
    private readonly log: Logger,
  ) {}

  /** Never fails. */
  async handle(incoming: IncomingMessage, response: ServerResponse): Promise<void> {
    const id = this.idPrefix + (++this.count).toString(16).padStart(8, '0');
    // The query may hold a signature.
    const [path] = cut(incoming.url ?? '', '?');
    let call: Call | undefined;
    const commonHeaders = (): OutgoingHttpHeaders => ({
      'x-amz-request-id': id,
      ...(call && corsHeaders(call.request, call.bucket)),
    });
    try {
      call = new Call(this.services, parseRequest(incoming, this.domains), incoming, response);
      const answer = path === HEALTH_PATH && !call.request.isVirtualHost ? this.health() : await serve(call);
      await send(response, answer, commonHeaders());
    } catch (thrown) {
      const { status, reason, message, headers } = toS3Error(thrown);
      const isOurs = status >= 500 && reason !== 'NotImplemented' && reason !== 'SlowDown' && !hasCode(thrown, 'EPIPE');
      if (isOurs) this.log.error({ err: thrown, id, method: incoming.method, path }, 'an S3 request failed');
      // Short of its Content-Length, the body cannot be taken for whole.
      if (response.headersSent) return void response.destroy();
      const xml = xmlDocument('Error', { Code: reason, Message: nameFromText(message), Resource: path, RequestId: id });
      await send(response, { status, headers, xml }, commonHeaders()).catch(() => response.destroy());
    }
    this.log.debug({ id, method: incoming.method, path, user: call?.principal.name, status: response.statusCode });
    discardBody(incoming);
  }

  private health(): Answer {
    return { status: this.services.client.session.ready ? 200 : 503 };
  }
}

async function serve(call: Call): Promise<Answer> {
  const { action, serve: operation } = routeOf(call.request);
  if (!action) return operation(call);
  await call.admit(claimOfRequest(call.request), action === LATER ? undefined : call.access(action));
  try {
    refuseUnbuiltHeaders(call.request.headers);
    return await operation(call);
  } catch (error) {
    // A denial comes before a fault in the request, which may have been admitted by settings that are out of date.
    if (call.bucket && error instanceof S3Error && FAULT_STATUSES.has(error.status)) await call.latestSettings();
    throw error;
  }
}

async function send(response: ServerResponse, answer: Answer, common: OutgoingHttpHeaders): Promise<void> {
  const { status = 200, xml, pieces } = answer;
  const headers = Object.assign(common, answer.headers);
  if (xml !== undefined) headers['content-type'] ??= 'application/xml';
  if (status !== 204 && status !== 304) headers['content-length'] ??= xml?.length ?? 0;
  if (pieces) {
    // The headers wait for the first bytes, so that a read that fails at once can still be answered with an error.
    await sendPieces(pieces, response, () => response.writeHead(status, headers));
  }
  if (!response.headersSent) response.writeHead(status, headers);
  response.end(xml, 'latin1');
}
