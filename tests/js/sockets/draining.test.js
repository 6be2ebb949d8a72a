import assert from 'node:assert/strict';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';

import { Link, SHAPES, deployFor, eventually, range, until } from './harness.js';

const settings = { sockets: { drain_timeout: '7s' }, presence: { linger: '3s' }, server: { shutdown_delay: '500ms' } };

/** Does what a client should: waits as the hint says, then moves. Returns the hint. */
async function follow(device, user, node) {
  const hint = await device.next({ type: 'reconnect_hint' });
  await sleep(hint.delay_ms);
  await device.close();
  await node.connect(user);
  return hint;
}

async function allOnline(node, observer, users) {
  const devices = await Promise.all(users.map((user) => node.connect(user)));
  await Promise.all(users.map((user) => eventually(() => observer.status(user), 'online')));
  return { devices, watcher: await observer.watcher(...users) };
}

test('on SIGTERM clients are told to move over 5 s, and those who do never appear offline', async (t) => {
  const [stopping, staying] = (await deployFor(t, { regions: { east: 2 }, settings })).nodes;
  const users = range(40).map((index) => `user-${index}`);
  const { devices, watcher } = await allOnline(stopping, staying, [...users, 'late']);
  const [late, wire] = [devices.pop(), await stopping.app().subscriber('news')];

  stopping.terminate();
  const hints = await Promise.all(devices.map((device, index) => follow(device, users[index], staying)));
  const delays = hints.map(({ delay_ms }) => delay_ms).sort((a, b) => a - b);
  assert.ok(delays[0] >= 0 && delays[0] < 2000 && delays.at(-1) > 3000 && delays.at(-1) <= 5000, `delays: ${delays}`);
  assert.ok(hints.every(({ reason }) => typeof reason === 'string'));
  assert.equal(await wire.closed(), 4200);
  assert.equal(await late.closed(), 1001);
  await staying.connect('late');

  assert.deepEqual(await stopping.child.exited, [0, null]);
  await staying.outlastLinger();
  for (const user of [...users, 'late']) assert.deepEqual(watcher.statuses(user), ['online'], user);
  assert.equal(await staying.app().count('news'), 0);
});

test('on SIGTERM pusher-js moves by itself, and its member never leaves', async (t) => {
  const deployment = await deployFor(t, { regions: { east: 2 }, settings });
  const [stopping, staying] = deployment.nodes;
  let target = stopping;
  const balancer = new Link(deployment, () => [target.port]);
  const observer = await staying.app().subscriber('presence-room', 'observer');
  const tab = await stopping.app().tab({ id: 'ada' }, { wsPort: balancer.port });
  await tab.subscribe('presence-room');
  target = staying;
  stopping.terminate();
  await tab.next({ event: 'pusher:subscription_succeeded' });
  await eventually(() => staying.app().census('presence-room'), { sockets: 2, members: 2, users: ['ada', 'observer'] });
  await observer.roundTrip();
  assert.deepEqual(observer.told('removed', 'presence-room'), []);
});

test('a drained region sends its clients to another, where they stay online', async (t) => {
  const [drained, other] = (await deployFor(t, { ...SHAPES['two regions'], settings })).nodes;
  const { devices, watcher } = await allOnline(drained, other, ['ada', 'idle']);
  const moved = follow(devices[0], 'ada', other);
  await until(async () => (await other.admin('POST', '/admin/regions/east/drain', {})).status === 200, 'the drain');
  await moved;
  assert.equal(await devices[1].closed(), 1001);
  await watcher.sees('idle', 'offline');
  assert.deepEqual(watcher.statuses('ada'), ['online']);

  await until(async () => (await other.admin('POST', '/admin/regions/east/restore', {})).status === 200, 'the restore');
  await until(() => drained.connect('idle'), 'the region to take sockets again');
  await watcher.sees('idle', 'online');
});
