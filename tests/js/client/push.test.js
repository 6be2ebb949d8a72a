// Endings that reach Node over a socket.

import assert from 'node:assert/strict';
import { after, before, test } from 'node:test';

import { until } from '../support/wait.js';
import { Deployment } from './harness/deployment.js';
import { Device, endingOf } from './harness/device.js';

let dev;
before(async () => (dev = await Deployment.start()));
after(() => dev?.stop());

async function watched(t, user, options) {
  const device = new Device(t, { urls: dev.east, token: user.token, ...options });
  const session = await device.start({ device_type: 'tv', device_name: 'TV' });
  await until(() => session.watched, 'the session to be watched');
  return { device, session };
}

test('an eviction is pushed to a traveller, and the first ending is the one that stays', async (t) => {
  const user = dev.user({ home_region: 'us-east' });
  const { device, session } = await watched(t, user, { urls: dev.europe });
  await watched(t, user);

  const ending = { code: 'evicted', by: { device_type: 'tv', device_name: 'TV' }, via: 'push' };
  assert.deepEqual(await endingOf(session), ending);
  await assert.rejects(session.read(), { code: 'evicted' });
  await session.end();
  assert.deepEqual(await session.ended, ending);

  await until(() => device.sockets.every((socket) => socket.readyState === socket.CLOSED), 'the socket to close');
  assert.equal(session.watched, false);
});

test('a revocation is pushed', async (t) => {
  const { device, session } = await watched(t, dev.user());
  await device.revokeAll();
  assert.deepEqual(await endingOf(session), { code: 'revoked', by: null, via: 'push' });
});

test('a device that starts again ends its old session, and not its new one', async (t) => {
  const { device, session: old } = await watched(t, dev.user());
  const fresh = await device.start();
  assert.deepEqual(await endingOf(old), { code: 'replaced', by: null, via: 'push' });
  await until(() => fresh.watched, 'the new session to be watched');
});

test('an ending that came while the socket was down is pushed on its return', async (t) => {
  const { device, session } = await watched(t, dev.user());
  const [socket] = device.sockets;
  socket.pause();
  await device.revokeAll();
  socket.removeAllListeners('message').terminate();
  assert.deepEqual(await endingOf(session), { code: 'revoked', by: null, via: 'push' });
  assert.ok(device.sockets.length > 1);
});

test('watching a session sends no token, and does not bring the user online', async (t) => {
  const user = dev.user({ watch: ['*'] });
  const { device } = await watched(t, user);
  assert.deepEqual(device.sent('auth'), []);
  assert.equal((await device.statuses([user.id]))[0].status, 'offline');
});

test('where sockets are blocked, a heartbeat hears the ending', async (t) => {
  class Blocked {
    constructor() {
      throw new DOMException('blocked', 'SecurityError');
    }
  }
  const device = new Device(t, { urls: dev.east, token: dev.user().token, WebSocket: Blocked });
  const session = await device.start({ policy: 'brisk' });
  await device.revoke(session.handle);
  assert.deepEqual(await endingOf(session), { code: 'revoked', by: null, via: 'http' });
});

test('a policy that asks for the token refuses the watch once, and a heartbeat hears the ending', async (t) => {
  const device = new Device(t, { urls: dev.east, token: dev.user().token });
  const session = await device.start({ policy: 'guarded' });
  await until(() => device.heard('error').length > 0, 'the refusal');
  await device.revoke(session.handle);
  assert.deepEqual(await endingOf(session), { code: 'revoked', by: null, via: 'http' });
  assert.equal(device.sockets.length, 1);
});
