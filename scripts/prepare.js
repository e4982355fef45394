// npm's prepare step: builds all that the package ships, before `npm pack` and in the clone of a git URL.
import { spawnSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';

const API = 'client/api';

// The build runs `npm install`, which comes back here.
if (!process.env.SFS_BUILDING) {
  if (spawnSync('scripts/build', { stdio: 'inherit' }).status !== 0) process.exit(1);
  // The API names no type from another file, so its declarations stand alone.
  const { default: typescript } = await import('typescript');
  const { outputText, diagnostics } = typescript.transpileDeclaration(readFileSync(`${API}.ts`, 'utf8'), {});
  if (diagnostics.length > 0 || /from '\./.test(outputText)) {
    throw new Error(`${API}.ts must spell out the types that it exports, and take none from other files`);
  }
  writeFileSync(`dist/${API}.d.ts`, outputText);
}
