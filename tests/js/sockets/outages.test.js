import assert from 'node:assert/strict';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';

import { SHAPES, WATCHFUL, deployFor, eventually, until, within } from './harness.js';

/** Longer than a node may be silent and a user may linger under `WATCHFUL`. */
const OUTAGE_MS = 5000;
const ROOM = 'presence-room';

async function visit(node, user) {
  return { device: await node.connect(user), wire: await node.app().subscriber(ROOM, user) };
}

/** Takes Redis away from two nodes. Meanwhile one user leaves and another goes away. */
async function stateSurvives(nodes, { beforehand, interrupt, restore }) {
  const [here, there] = nodes;
  const ghost = await visit(there, 'ghost');
  const [observer, , idler, leaver] = await Promise.all([
    visit(here, 'observer'),
    ...['stayer', 'idler', 'leaver'].map((user) => visit(there, user)),
  ]);
  const watcher = await here.watcher('ghost', 'stayer', 'idler', 'leaver', 'newcomer');
  for (const user of ['ghost', 'stayer', 'idler', 'leaver']) await watcher.sees(user, 'online');
  await beforehand?.();
  await Promise.all([ghost.device.close(), ghost.wire.close()]);
  await watcher.sees('ghost', 'offline');
  await eventually(() => observer.wire.members(ROOM), ['idler', 'leaver', 'observer', 'stayer']);
  const heard = { stayer: watcher.statuses('stayer'), idler: watcher.statuses('idler') };

  await interrupt();
  idler.device.send('set_status', { status: 'away' });
  await Promise.all([leaver.device.close(), leaver.wire.close()]);
  await sleep(OUTAGE_MS);
  await Promise.all([watcher, idler.device, idler.wire, observer.wire].map((socket) => socket.roundTrip()));
  assert.equal(watcher.statuses('leaver').at(-1), 'online');
  await assert.rejects(there.app().backend.trigger(ROOM, 'lost', {}), { status: 503 });
  assert.equal(
    (await there.request('GET', '/presence?user_ids=idler', { token: there.token({ sub: 'idler' }) })).status,
    503,
  );

  await restore();
  const left = within(60_000);
  const users = ['idler', 'observer', 'stayer'];
  const statuses = { ghost: 'offline', stayer: 'online', idler: 'away', leaver: 'offline' };
  for (const node of nodes) {
    await eventually(() => node.app().census(ROOM), { sockets: 3, members: 3, users }, left());
    for (const [user, status] of Object.entries(statuses)) await eventually(() => node.status(user), status, left());
  }
  for (const [user, status] of Object.entries(statuses)) await watcher.sees(user, status, left());
  await eventually(() => observer.wire.members(ROOM), users, left());

  await until(() => there.connect('newcomer'), 'a new socket');
  await watcher.sees('newcomer', 'online');
  await there.app().backend.trigger(ROOM, 'back', {});
  await observer.wire.next({ event: 'back' });
  assert.deepEqual(watcher.statuses('stayer'), heard.stayer);
  assert.deepEqual(watcher.statuses('idler'), [...heard.idler, 'away']);
  assert.deepEqual(new Set(observer.wire.told('removed', ROOM)), new Set(['ghost', 'leaver']));
}

const restart = (redis) => ({ interrupt: () => redis.kill(), restore: () => redis.start() });

for (const shape of ['two nodes on one Redis', 'two nodes on a Redis Cluster']) {
  test(`nobody who stayed goes offline when Redis comes back empty, with ${shape}`, async (t) => {
    const { nodes, registries } = await deployFor(t, { ...SHAPES[shape], settings: WATCHFUL });
    await stateSurvives(nodes, restart(registries.east));
  });
}

test('nobody who left stays online when Redis comes back from an old snapshot', async (t) => {
  const { nodes, registries } = await deployFor(t, { regions: { east: 2 }, settings: WATCHFUL });
  await stateSurvives(nodes, { ...restart(registries.east), beforehand: () => registries.east.save() });
});

test('no node is taken for dead when all were cut off from Redis together', async (t) => {
  const { nodes } = await deployFor(t, { regions: { east: 2 }, tapped: true, settings: WATCHFUL });
  await stateSurvives(nodes, {
    interrupt: () => nodes.forEach((node) => node.registryLink.cut()),
    restore: () => nodes.forEach((node) => node.registryLink.mend()),
  });
});

test('a region whose Redis is down for longer than region_timeout keeps its users online elsewhere', async (t) => {
  const settings = { ...WATCHFUL, sockets: { ...WATCHFUL.sockets, region_timeout: '4s' } };
  const { nodes, registries } = await deployFor(t, { ...SHAPES['two regions'], settings });
  await stateSurvives(nodes, restart(registries.west));
});
