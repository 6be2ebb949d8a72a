// The JavaScript client, which reads its session or starts further ones.

import assert from 'node:assert/strict';

import { Homeward } from '../../clients/js/src/index.js';
import { serve, setting } from './user.js';

const { url, token, policy, timeout, calls } = setting;
const homeward = new Homeward({ urls: url, token, push: false, timeoutMs: timeout && 1000 * timeout });
const handles = new Set();
let devices = 0;
let first;

async function start() {
  const session = await homeward.start({ policy, device_id: `device-${devices++}` });
  assert.ok(session.handle && !handles.has(session.handle), 'a start gave no new session');
  handles.add(session.handle);
  return session;
}

async function read() {
  assert.equal((await first.read()).handle, first.handle);
}

await serve({
  async open() {
    first = await start();
    return first.id;
  },
  call: calls === 'starts' ? start : read,
});
