// A customer's project, with the package installed from the tarball that `npm pack` makes.

import { execFile } from 'node:child_process';
import { mkdtemp, rm, symlink, writeFile } from 'node:fs/promises';
import { createRequire } from 'node:module';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';

export const inCheckout = (path) => fileURLToPath(new URL(`../../../../${path}`, import.meta.url));

export async function installPackage() {
  const dir = await mkdtemp(join(tmpdir(), 'homeward-express-'));
  const run = (program, args) => promisify(execFile)(program, args, { cwd: dir, timeout: 60_000 });
  await writeFile(join(dir, 'package.json'), '{}');
  const { stdout: tarball } = await run('npm', ['pack', '--offline', '--silent', inCheckout('clients/express')]);
  await run('npm', ['install', '--offline', '--no-audit', `./${tarball.trim()}`]);
  for (const name of ['express', 'passport', 'passport-local', '@types']) {
    await symlink(inCheckout(`node_modules/${name}`), join(dir, 'node_modules', name));
  }
  return {
    dir,
    run,
    session: createRequire(join(dir, 'app.js'))('homeward-express'),
    remove: () => rm(dir, { recursive: true, force: true }),
  };
}
