// A cluster with its HTTP APIs inside the test's own process, and requests whose paths go out exactly as written.

import assert from 'node:assert/strict';
import { request, type IncomingHttpHeaders, type OutgoingHttpHeaders } from 'node:http';
import type { FilerHttpFlags } from '../../cli/http/flags.js';
import { withFilerApi, withMasterApi, withVolumeApi } from '../../cli/http/serve.js';
import { mintToken } from '../../client/rpc/token.js';
import { MiB } from '../../core/units.js';
import { startFiler } from '../../server/filer/filer-server.js';
import { startMaster, type MasterOptions } from '../../server/master/master.js';
import { startVolumeServer, type VolumeServerOptions } from '../../server/volume/volume-server.js';
import { SECRET, Storage } from './storage.js';

export function bearer(path = '/', write = true, lifetimeSeconds = 3600, secret = SECRET) {
  return `Bearer ${mintToken(secret, { kind: 'path', path, write }, lifetimeSeconds)}`;
}

export interface Sent {
  /** An undefined value leaves the header out. Unless it says otherwise, `authorization` allows everything. */
  headers?: OutgoingHttpHeaders;
  body?: string | Buffer;
}

export interface Received {
  status: number;
  headers: IncomingHttpHeaders;
  bytes: Buffer;
  text: string;
  json: any;
}

export class Endpoint {
  constructor(readonly address: string) {}

  /** Sends the head. The caller writes the body to `outgoing`, and ends or destroys it. */
  begin(method: string, path: string, given: OutgoingHttpHeaders = {}) {
    const all = Object.entries({ authorization: bearer(), ...given });
    const headers = Object.fromEntries(all.filter(([, value]) => value !== undefined));
    const outgoing = request(`http://${this.address}`, { method, path, headers, agent: false });
    const answer = new Promise<Received>((resolve, reject) => {
      outgoing.on('error', reject).on('response', (response) => {
        response.toArray().then((chunks) => {
          const bytes = Buffer.concat(chunks);
          const text = bytes.length < MiB ? bytes.toString() : '';
          const isJson = response.headers['content-type'] === 'application/json' && /^{.*}\n$/s.test(text);
          resolve({
            status: response.statusCode!,
            headers: response.headers,
            bytes,
            text,
            json: isJson && JSON.parse(text),
          });
        }, reject);
      });
    });
    answer.catch(() => {});
    return { outgoing, answer };
  }

  send(method: string, path: string, { headers, body }: Sent = {}) {
    const { outgoing, answer } = this.begin(method, path, headers);
    outgoing.end(typeof body === 'string' ? Buffer.from(body) : body);
    return answer;
  }

  async expect(status: number, method: string, path: string, sent?: Sent) {
    const answer = await this.send(method, path, sent);
    assert.equal(answer.status, status, `${method} ${path} gave ${answer.status}: ${answer.text.slice(0, 300)}`);
    return answer;
  }

  put(path: string, body: string | Buffer, headers?: OutgoingHttpHeaders) {
    return this.expect(201, 'PUT', path, { body, headers });
  }

  get(path: string, headers?: OutgoingHttpHeaders) {
    return this.expect(200, 'GET', path, { headers });
  }

  async text(path: string) {
    return (await this.get(path)).text;
  }
}

export async function form(...files: [name: string, bytes: string | Buffer, type?: string][]): Promise<Sent> {
  const data = new FormData();
  for (const [name, bytes, type] of files) data.append('upload', new Blob([Buffer.from(bytes)], { type }), name);
  const encoded = new Response(data);
  return {
    headers: { 'content-type': encoded.headers.get('content-type')! },
    body: Buffer.from(await encoded.arrayBuffer()),
  };
}

export class HttpCluster extends Storage {
  master!: Endpoint;
  volume!: Endpoint;
  filer!: Endpoint;
  private readonly flags: FilerHttpFlags;
  private readonly common = { host: '127.0.0.1', port: 0, secret: SECRET, log: this.log };

  constructor(flags: Partial<FilerHttpFlags> = {}) {
    super();
    this.flags = { httpMaxUploads: 1024, httpUploadBuffer: 256 * MiB, tusExpiry: 3_600_000, ...flags };
  }

  async open(masterOptions: Partial<MasterOptions> = {}) {
    const master = await withMasterApi(this.flags, startMaster, {
      ...this.common,
      dataDir: this.path('master'),
      ...masterOptions,
    });
    this.defer(master.stop);
    this.access.masters = [master.address];
    this.master = new Endpoint(master.address);
    this.volume = (await this.addVolume('volume')).endpoint;
    const filer = await withFilerApi(this.flags, startFiler, {
      ...this.common,
      ...this.access,
      dataDir: this.path('filer'),
    });
    this.defer(filer.stop);
    this.filer = new Endpoint(filer.address);
  }

  async addVolume(name: string, options: Partial<VolumeServerOptions> = {}) {
    const server = await withVolumeApi(this.flags, startVolumeServer, {
      ...this.common,
      ...this.access,
      dataDirs: [this.path(name)],
      ...options,
    });
    this.defer(server.stop);
    return { endpoint: new Endpoint(server.address), stop: server.stop };
  }
}

/** Call in a `describe`. Its tests share the cluster. */
export function useHttp(flags?: Partial<FilerHttpFlags>, master?: Partial<MasterOptions>) {
  const cluster = new HttpCluster(flags);
  before(() => cluster.open(master));
  after(() => cluster.dispose());
  return cluster;
}
