// The bounds that are promised for default settings. The waits overlap, so each fault has a node of its own.

import assert from 'node:assert/strict';
import { describe, test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';

import { deployForSuite, eventually, unique, until, within } from './harness.js';

describe('on default settings', { concurrency: true }, () => {
  let deployment, survivor, crashing, stopping, stranded, remote, distant;
  deployForSuite({ regions: { east: 4, west: 1, north: 1 }, tapped: true }, (started) => {
    deployment = started;
    [survivor, crashing, stopping, stranded, remote, distant] = started.nodes;
  });

  async function onlineAt(node, options) {
    const user = unique('ada');
    const [device, watcher] = [await node.connect(user, {}, options), await survivor.watcher(user)];
    await watcher.sees(user, 'online');
    return { user, device, watcher };
  }

  /** Loses `node` with a user and two members on it, one of whom has another tab on the survivor. */
  async function departuresAreKnown(node, lose, bound) {
    const [app, room] = [survivor.app(), unique('presence-room')];
    const { user, watcher } = await onlineAt(node);
    const stayer = await app.subscriber(room, 'both');
    await Promise.all(['both', 'gone', 'gone'].map((member) => node.app().subscriber(room, member)));
    await eventually(() => app.census(room), { sockets: 4, members: 2, users: ['both', 'gone'] });
    await eventually(() => stayer.members(room), ['both', 'gone']);
    lose();
    const left = within(bound);
    await eventually(() => app.census(room), { sockets: 1, members: 1, users: ['both'] }, left());
    await eventually(() => stayer.told('removed', room), ['gone'], left());
    await watcher.sees(user, 'offline', left());
  }

  test('within 10 s of kill -9 the counts are exact, and those who remain know who left', () =>
    departuresAreKnown(crashing, () => crashing.kill(), 10_000));

  test("within 30 s of a region's silence the counts are exact, and those who remain know who left", () =>
    departuresAreKnown(remote, () => remote.pause(), 30_000));

  test('a silent connection is offline within 30 s', async () => {
    const { user, device, watcher } = await onlineAt(survivor);
    await device.roundTrip();
    device.ws.pause();
    await watcher.sees(user, 'offline', 30_000);
  });

  test('a background tab that sends nothing of its own stays online', async () => {
    const { user, device, watcher } = await onlineAt(survivor);
    const heard = watcher.statuses(user);
    const silent = await onlineAt(survivor, { autoPong: false });
    await silent.watcher.sees(silent.user, 'offline', 45_000);
    assert.equal(await silent.device.closed(), 4408);
    await until(() => device.pings >= 4, "the server's fourth ping", 30_000);
    await Promise.all([device.roundTrip(), watcher.roundTrip()]);
    assert.deepEqual(watcher.statuses(user), heard);
  });

  test('a page that takes a second to reload does not flash offline', async () => {
    const { user, device, watcher } = await onlineAt(survivor);
    const heard = watcher.statuses(user);
    await device.close();
    await sleep(1000);
    await survivor.connect(user);
    await survivor.outlastLinger();
    assert.deepEqual(watcher.statuses(user), heard);
  });

  test('a socket that ignores the hint is closed with 1001, 30 s after SIGTERM', async () => {
    const { user, device, watcher } = await onlineAt(stopping);
    const began = Date.now();
    stopping.terminate();
    await device.next({ type: 'reconnect_hint' });
    assert.equal(await device.closed(45_000), 1001);
    assert.ok(Date.now() - began >= 29_900, `it was closed after ${Date.now() - began} ms`);
    await watcher.sees(user, 'offline');
    assert.deepEqual(await stopping.child.exited, [0, null]);
  });

  /** Evicts a session that is watched on `node` while `links` are cut, so that the notice cannot be pushed. */
  async function endingOutlivesCut(node, links) {
    const owner = unique('owner');
    const session = await survivor.startSession(owner, { device_id: 'tv' });
    const [socket, atHome] = await Promise.all(
      [node, survivor].map(async (at) => (await at.open()).watchSession(session)),
    );
    for (const link of links) link.cut();
    await survivor.startSession(owner, { device_id: 'phone' });
    await atHome.next({ type: 'session_ended' });
    const during = await (await node.open()).watchSession(session);
    for (const link of links) link.mend();
    for (const watcher of [socket, during]) await watcher.next({ type: 'session_ended', code: 'evicted' }, 45_000);
  }

  test('an ending during a cut between regions is heard when the link is back', () =>
    endingOutlivesCut(distant, deployment.linksOf(distant.region)));

  test('an ending while a node is cut off from Redis is heard when it is back', () =>
    endingOutlivesCut(stranded, [stranded.registryLink]));

  test('a socket with no token is closed after its session has ended', async () => {
    const owner = unique('owner');
    const socket = await (await survivor.open()).watchSession(await survivor.startSession(owner, { device_id: 'tv' }));
    await survivor.startSession(owner, { device_id: 'phone' });
    assert.equal(await socket.closed(45_000), 4401);
  });
});
