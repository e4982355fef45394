// Generates proto/generated/ from proto/*.proto.
import { execFileSync } from 'node:child_process';
import { rmSync } from 'node:fs';
import { createRequire } from 'node:module';
import { fileURLToPath } from 'node:url';

const root = fileURLToPath(new URL('..', import.meta.url));
const { resolve } = createRequire(import.meta.url);
const OPTIONS = [
  'env=node',
  'esModuleInterop=true',
  'importSuffix=.js',
  'oneof=unions-value',
  'outputServices=grpc-js',
  'outputJsonMethods=false',
  'exportCommonSymbols=false',
  'unrecognizedEnum=false',
  'useExactTypes=false',
  'useJsTypeOverride=true',
];

function generate(longType, ...paths) {
  const local = [process.execPath, resolve('ts-proto/protoc-gen-ts_proto')];
  const plugin = { local, out: 'proto/generated', strategy: 'all', opt: [...OPTIONS, `forceLong=${longType}`] };
  const template = JSON.stringify({ version: 'v2', plugins: [plugin] });
  const args = [resolve('@bufbuild/buf/bin/buf'), 'generate', 'proto', '--template', template, ...paths];
  execFileSync(process.execPath, args, { cwd: root, stdio: 'inherit' });
}

rmSync(`${root}/proto/generated`, { recursive: true, force: true });
generate('number');
// Nanosecond times do not fit a JavaScript number, so this file's 64-bit fields are bigints unless marked otherwise.
generate('bigint', '--path', 'proto/namespace.proto');
