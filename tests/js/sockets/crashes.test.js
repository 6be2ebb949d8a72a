import assert from 'node:assert/strict';
import { test } from 'node:test';

import { SHAPES, WATCHFUL, deployFor, eventually, range, until, within } from './harness.js';

const ROOM = 'presence-room';
const TOGETHER = { sockets: 2, members: 2, users: ['ada', 'bob'] };
const ALONE = { sockets: 1, members: 1, users: ['ada'] };

/** Ada is on `here`, and watches Bob on `there`. Returns a wait for what she and her node know of him. */
async function meet(here, there) {
  const [ada, watcher] = [await here.app().subscriber(ROOM, 'ada'), await here.watcher('bob')];
  const [bob] = [await there.app().subscriber(ROOM, 'bob'), await there.connect('bob')];
  async function bobIs(status) {
    const census = status === 'online' ? TOGETHER : ALONE;
    await eventually(() => here.app().census(ROOM), census);
    await eventually(() => ada.members(ROOM), census.users);
    await watcher.sees('bob', status);
  }
  await bobIs('online');
  return { ada, bob, bobIs };
}

test('a paused node is counted out, and counted in again when it returns', async (t) => {
  const [here, paused] = (await deployFor(t, { regions: { east: 2 }, settings: WATCHFUL })).nodes;
  const { ada, bob, bobIs } = await meet(here, paused);
  const [leaver, passer] = [await paused.app().subscriber(ROOM, 'leaver'), await here.app().subscriber(ROOM, 'passer')];
  await eventually(() => bob.members(ROOM), ['ada', 'bob', 'leaver', 'passer']);
  paused.pause();
  leaver.drop();
  await passer.close();
  await bobIs('offline');

  paused.resume();
  const left = within(10_000);
  await eventually(() => paused.app().census(ROOM), TOGETHER, left());
  await eventually(() => bob.members(ROOM), TOGETHER.users, left());
  await bobIs('online');
  assert.deepEqual(bob.told('removed', ROOM), ['leaver', 'passer']);
  await bob.close();
  await eventually(() => here.app().census(ROOM), ALONE);
  await eventually(() => ada.told('removed', ROOM).filter((user) => user === 'bob'), ['bob', 'bob']);
});

test('a node that alone loses Redis is counted out and in again, and its own clients never see themselves go', async (t) => {
  const [here, stranded] = (await deployFor(t, { regions: { east: 2 }, tapped: true, settings: WATCHFUL })).nodes;
  const { bob, bobIs } = await meet(here, stranded);
  const neighbour = await stranded.watcher('bob');
  stranded.registryLink.cut();
  await bobIs('offline');
  stranded.registryLink.mend();
  await bobIs('online');
  await Promise.all([bob.roundTrip(), neighbour.roundTrip()]);
  assert.deepEqual([bob.told('removed', ROOM), neighbour.statuses('bob')], [[], ['online']]);
});

test('a node that restarts at once does not inherit what it had', async (t) => {
  const [node] = (await deployFor(t, { settings: WATCHFUL })).nodes;
  await meet(node, node);
  await node.kill();
  await node.start();
  await node.app().subscriber(ROOM, 'ada');
  await eventually(() => node.app().census(ROOM), ALONE);
  await eventually(() => node.status('bob'), 'offline');
});

test('regions that are cut apart count each other out, and in again afterwards', async (t) => {
  const deployment = await deployFor(t, { ...SHAPES['two regions'], settings: WATCHFUL });
  const [east, west] = deployment.nodes;
  const { bob, bobIs } = await meet(east, west);
  const leaver = await west.app().subscriber(ROOM, 'leaver');
  await eventually(() => east.app().count(ROOM), 3);
  for (const link of deployment.linksOf('west')) link.cut();
  await leaver.close();
  await bobIs('offline');
  await eventually(() => bob.members(ROOM), ['bob']);

  for (const link of deployment.linksOf('west')) link.mend();
  await bobIs('online');
  await eventually(() => west.app().census(ROOM), TOGETHER);
  await eventually(() => bob.members(ROOM), TOGETHER.users);
});

test("a node's crash is known in other regions", async (t) => {
  const [east, crashing] = (await deployFor(t, { regions: { east: 1, west: 2 }, settings: WATCHFUL })).nodes;
  const { ada, bobIs } = await meet(east, crashing);
  await crashing.kill();
  await bobIs('offline');
  assert.deepEqual(ada.told('removed', ROOM), ['bob']);
});

test('when the reaper dies halfway, another finishes, and nobody is subtracted twice', async (t) => {
  const deployment = await deployFor(t, { regions: { east: 3 }, tapped: true, settings: WATCHFUL });
  const [victim, reaper, heir] = deployment.nodes;
  const rooms = range(1500).map((index) => `presence-${index}`);
  const enter = async (node, user) => {
    const wire = await node.app().wire();
    for (const room of rooms) wire.ask(room, user);
    await until(() => wire.all({ event: 'pusher_internal:subscription_succeeded' }).length === rooms.length);
    return wire;
  };
  const memberCounts = async () => {
    const { channels } = await heir.app().get('/channels', { filter_by_prefix: 'presence-', info: 'user_count' });
    return rooms.map((room) => channels[room]?.user_count);
  };
  const stayer = await enter(heir, 'stayer');
  await enter(victim, 'gone');
  await eventually(
    memberCounts,
    rooms.map(() => 2),
  );

  // With the heir paused, only one node can reap. Its link is cut when it has sent some of the departures.
  heir.pause();
  await victim.kill();
  let departures = 0;
  reaper.registryLink.onRequest = (chunk) => {
    if (departures >= rooms.length / 3) reaper.registryLink.cut();
    else departures += chunk.toString('latin1').split('gone').length - 1;
  };
  await until(() => departures >= rooms.length / 3, 'the reaper to begin');
  await reaper.kill();
  assert.ok(departures < rooms.length, 'the reaper had work left');
  heir.resume();

  await eventually(
    memberCounts,
    rooms.map(() => 1),
  );
  const told = () => stayer.all({ event: 'pusher_internal:member_removed', data: { user_id: 'gone' } });
  await eventually(
    () =>
      told()
        .map(({ channel }) => channel)
        .sort(),
    rooms.toSorted(),
  );
});
