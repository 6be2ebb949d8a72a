// The programs in examples/, run as their headers say.

import assert from 'node:assert/strict';
import { after, before, test } from 'node:test';

import { Deployment, HEARTBEAT_MS, TTL_MS } from './harness/deployment.js';
import { runExample } from './harness/example.js';

let dev;
before(async () => {
  dev = await Deployment.start({
    HOMEWARD__POLICIES__DEVICES__HEARTBEAT: `${HEARTBEAT_MS}ms`,
    HOMEWARD__POLICIES__DEVICES__TTL: `${TTL_MS}ms`,
  });
});
after(() => dev?.stop());

const python = (t, token, urls, ...args) =>
  runExample(t, 'session.py', args, { HOMEWARD_URLS: urls.join(','), HOMEWARD_TOKEN: token });

test('the curl example goes through the life of a session', async (t) => {
  const user = dev.user();
  const run = runExample(t, 'session.sh', [], { HOMEWARD_URL: dev.east, HOMEWARD_TOKEN: user.token });
  assert.equal(await run.exited, 0, run.output);
  assert.deepEqual(run.output.match(/^[^#\n].*/gm), [
    '{"result":"ADMITTED","home_region":"us-east","limit":1}',
    '204',
    '{"position":42}',
    '["Living room TV"]',
    '{"status":410,"code":"evicted","by":"Phone"}',
    '204',
  ]);
  assert.deepEqual(await dev.handles(user), []);
});

test('the curl example fails on a bad token', async (t) => {
  const run = runExample(t, 'session.sh', [], { HOMEWARD_URL: dev.east, HOMEWARD_TOKEN: 'wrong' });
  assert.notEqual(await run.exited, 0);
  assert.match(run.output, /401/);
});

test('the Python example passes a region that is down, outlasts the ttl and logs out', async (t) => {
  const user = dev.user();
  const run = python(t, user.token, [dev.nowhere, dev.west], 'tv', String(TTL_MS / 1000 + 1));
  assert.equal(await run.exited, 0, run.output);
  assert.match(run.output, /^started \w{26} in us-west\nlogged out\n$/);
  assert.deepEqual(await dev.handles(user), []);
});

test('the Python example says who evicted it, and logs out on Ctrl-C', async (t) => {
  const user = dev.user();
  const tv = python(t, user.token, [dev.east], 'tv', '60');
  await tv.prints('started');
  const phone = python(t, user.token, [dev.europe], 'phone', '60');
  assert.equal(await tv.exited, 1);
  assert.match(tv.output, /stopped: evicted by phone\n$/);

  await phone.prints('started');
  phone.interrupt();
  assert.equal(await phone.exited, 0, phone.output);
  assert.deepEqual(await dev.handles(user), []);
});

test('the Python example explains a bad token and missing arguments', async (t) => {
  const [refused, bare] = [python(t, 'wrong', [dev.east], 'tv', '1'), python(t, 'wrong', [dev.east])];
  assert.deepEqual([await refused.exited, await bare.exited], [1, 1]);
  assert.equal(refused.output, 'stopped: unauthorized\n');
  assert.match(bare.output, /DEVICE SECONDS/);
});
