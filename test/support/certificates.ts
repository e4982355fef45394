// A certificate authority, and directories for --tls-dir, made with openssl.

import { execFileSync } from 'node:child_process';
import { copyFileSync, mkdirSync } from 'node:fs';
import path from 'node:path';

const NEW_CERTIFICATE = 'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -days 2'.split(' ');

export class Authority {
  readonly certificate: string;
  private readonly key: string;

  constructor(dir: string) {
    mkdirSync(dir, { recursive: true });
    [this.certificate, this.key] = [path.join(dir, 'ca.crt'), path.join(dir, 'ca.key')];
    openssl('-subj', `/CN=${path.basename(dir)}`, '-keyout', this.key, '-out', this.certificate);
  }

  /** Fills `dir` for a client that has no certificate of its own. */
  trustIn(dir: string) {
    mkdirSync(dir, { recursive: true });
    copyFileSync(this.certificate, path.join(dir, 'ca.crt'));
    return dir;
  }

  /** `names` are as in `IP:10.0.0.5` and `DNS:localhost`. */
  issue(dir: string, ...names: string[]) {
    this.trustIn(dir);
    const extensions = ['-addext', `subjectAltName=${names.join()}`, '-addext', 'basicConstraints=CA:FALSE'];
    const files = ['-keyout', path.join(dir, 'tls.key'), '-out', path.join(dir, 'tls.crt')];
    openssl('-subj', '/CN=sfs', '-CA', this.certificate, '-CAkey', this.key, ...extensions, ...files);
    return dir;
  }
}

function openssl(...args: string[]) {
  execFileSync('openssl', [...NEW_CERTIFICATE, ...args], { stdio: 'pipe' });
}
