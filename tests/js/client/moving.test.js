// Where sockets connect, and when they move.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';

import { until } from '../support/wait.js';
import { standIns } from './harness/stand-ins.js';

const KINDS = {
  presence(device) {
    const presence = device.presence();
    return () => presence.region !== null;
  },
  async watch(device) {
    const session = await device.start();
    return () => session.watched;
  },
};

/** Has a client that knows only the geo name open a socket there. `at` waits until that is live at a server. */
async function connected(t, open) {
  const servers = await standIns(t);
  const device = servers.device({ push: true });
  const isLive = await open(device);
  const isAt = (name) => isLive() && device.sockets.at(-1).url === `${servers[name].url.replace('http', 'ws')}/ws`;
  const at = (name) => until(() => isAt(name), `the socket to be at ${name}`);
  await Promise.all([at('geo'), device.listed()]);
  const cut = () => servers.geo.sockets.forEach((socket) => socket.terminate());
  return { servers, device, at, cut };
}

for (const [kind, open] of Object.entries(KINDS)) {
  for (const mode of ['reset', 'hang', 'mute']) {
    test(`${kind}: a region in the mode ${mode} is tried once, and calls then avoid it`, async (t) => {
      const { servers, device, at, cut } = await connected(t, open);
      servers.set({ geo: mode, east: mode });
      cut();
      await at('west');
      assert.deepEqual(servers.asked('/ws'), ['geo', 'geo', 'west']);
      servers.set({ geo: 'answer', east: 'answer' });
      assert.equal((await device.list()).server, 'west');
    });
  }

  test(`${kind}: a region that cannot serve the greeting is left, and does not rest`, async (t) => {
    const { servers, device, at, cut } = await connected(t, open);
    servers.set({ geo: 'unavailable' });
    cut();
    await at('west');
    servers.set({ geo: 'answer' });
    assert.equal((await device.list()).server, 'geo');
  });

  test(`${kind}: the socket follows a call out of a hung region`, async (t) => {
    const { servers, device, at } = await connected(t, open);
    servers.set({ geo: 'hang', east: 'hang' });
    await device.list();
    await at('west');
    assert.deepEqual(servers.asked('/ws'), ['geo', 'west']);
  });
}

test('a socket stays when a call fails everywhere, or only finds its node busy', async (t) => {
  const { servers, device, at } = await connected(t, KINDS.presence);
  servers.set({ geo: servers.geo.answer(503, { code: 'unavailable', cause: 'overloaded' }) });
  await device.list();
  servers.set({ geo: '503 for 1 s', east: '503 for 1 s', west: '503 for 1 s', europe: '503 for 1 s' });
  await assert.rejects(device.list(), { code: 'unavailable' });
  await at('geo');
  assert.equal(device.sockets.length, 1);
});

test('a socket whose ping has no answer moves', async (t) => {
  const { setTimeout } = globalThis;
  t.mock.method(globalThis, 'setTimeout', (fire, ms, ...rest) => setTimeout(fire, ms === 25_000 ? 50 : ms, ...rest));
  const { servers, device, at } = await connected(t, KINDS.presence);
  await until(() => device.heard('pong').length > 1, 'answered pings');
  servers.set({ geo: 'hang', east: 'hang' });
  await at('west');
  assert.deepEqual(servers.asked('/ws'), ['geo', 'west']);
});

test("a drain's hint leads out of the region, under both its names", async (t) => {
  const { servers, at } = await connected(t, KINDS.presence);
  const hint = JSON.stringify({ type: 'reconnect_hint', delay_ms: 0, reason: 'drain' });
  servers.geo.sockets.forEach((socket) => socket.send(hint));
  await at('west');
  assert.deepEqual(servers.asked('/ws'), ['geo', 'west']);
});

for (const [urls, asked] of [
  [['east'], ['east']],
  [['east', 'west'], ['east', 'west', 'east']],
]) {
  test(`a slow link connects to one of ${urls.length} URLs`, async (t) => {
    const servers = await standIns(t);
    servers.set({ east: 'late', west: 'late' });
    await until(KINDS.presence(servers.device({ urls, discover: false })), 'a connection');
    assert.deepEqual(servers.asked('/ws'), asked);
  });
}

test("a slow token is not the region's silence", async (t) => {
  const servers = await standIns(t);
  const device = servers.device({ urls: ['east', 'west'], token: () => sleep(1_500, 'jwt') });
  await until(KINDS.presence(device), 'a connection');
  assert.deepEqual(servers.asked('/ws'), ['east']);
});
