// The package as a customer gets it: installed in a project of its own, and used as its manual says.

import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { mkdtemp, readFile, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { after, before, test } from 'node:test';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';

import { until } from '../support/wait.js';
import { Deployment, HEARTBEAT_MS } from './harness/deployment.js';
import { Device } from './harness/device.js';

const inCheckout = (path) => fileURLToPath(new URL(`../../../${path}`, import.meta.url));
const firstSnippet = async (page) => (await readFile(inCheckout(page), 'utf8')).match(/```js\n(.*?)```/s)[1];

let project;
const run = (program, args, env) =>
  promisify(execFile)(program, args, { cwd: project, env: { ...process.env, ...env }, timeout: 60_000 });

before(async () => {
  project = await mkdtemp(join(tmpdir(), 'homeward-customer-'));
  await writeFile(join(project, 'package.json'), '{}');
  await run('npm', ['install', '--offline', '--no-audit', '--install-links', inCheckout('clients/js')]);
});
after(() => rm(project, { recursive: true, force: true }));

test("the README's snippet passes strict TypeScript, and a misuse does not", async () => {
  const misuse = '// @ts-expect-error\nhomeward.presence().setStatus("offline");\n';
  await writeFile(join(project, 'use.mts'), (await firstSnippet('clients/js/README.md')) + misuse);
  const flags = ['--strict', '--noEmit', '--skipDefaultLibCheck', '--module', 'nodenext', '--target', 'es2022'];
  await run(inCheckout('node_modules/.bin/tsc'), [...flags, 'use.mts']).catch(({ stdout }) => assert.fail(stdout));
});

test("the manual's first program plays until it is evicted, and then exits", async (t) => {
  const dev = await Deployment.start({ HOMEWARD__POLICIES__DEVICES__HEARTBEAT: `${HEARTBEAT_MS}ms` });
  t.after(() => dev.stop());
  const program = (await firstSnippet('docs/guides/client.md')).replaceAll('127.0.0.1', new URL(dev.east).hostname);
  await writeFile(join(project, 'play.mjs'), program);

  const user = dev.user();
  const playing = run(process.execPath, ['play.mjs', 'TV'], { HOMEWARD_TOKEN: user.token });
  await until(async () => (await dev.handles(user)).length === 1, 'the program to start');
  await new Device(t, { urls: dev.east, token: user.token, push: false }).start({ device_name: 'Phone' });
  assert.equal((await playing).stdout, 'playing in us-east\nevicted by Phone\n');
});
