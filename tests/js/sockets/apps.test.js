import assert from 'node:assert/strict';
import { describe, test } from 'node:test';

import { deployForSuite, eventually, range, unique, until } from './harness.js';

const apps = {
  other: {},
  quiet: { client_events: false, subscription_count: false },
  narrow: { max_connections: 2 },
  slow: { events_per_second: 2 },
  small: { max_event_bytes: 100, max_presence_members: 2 },
};
const statusOf = (call) =>
  call.then(
    ({ status }) => status,
    ({ status }) => status,
  );

describe('Pusher apps', { concurrency: true }, () => {
  let node, app;
  deployForSuite({ settings: { apps } }, ({ nodes }) => ([node, app] = [nodes[0], nodes[0].app()]));

  async function isRefused(wire, subscription) {
    wire.send('pusher:subscribe', subscription);
    await wire.next({ event: 'pusher:subscription_error', channel: subscription.channel });
  }

  test('a connection is established as protocol 7 says', async () => {
    const { raw, data } = (await app.wire()).messages[0];
    assert.equal(typeof raw, 'string');
    assert.match(data.socket_id, /^\d+\.\d+$/);
    assert.ok(data.activity_timeout > 0);
  });

  test('an unknown key is closed with 4001', async () => {
    assert.equal(await node.app('main', { key: 'unknown' }).dial().closed(), 4001);
  });

  test('a subscription needs a signature of this app for this socket, channel and member', async () => {
    const [wire, channel, room] = [await app.wire(), unique('private'), unique('presence')];
    await isRefused(wire, { channel });
    await isRefused(wire, { channel, ...app.backend.authorizeChannel('1.1', channel) });
    await isRefused(wire, { channel, ...app.backend.authorizeChannel(wire.id, 'private-other') });
    await isRefused(wire, { channel, ...node.app('other').backend.authorizeChannel(wire.id, channel) });
    const { auth } = app.backend.authorizeChannel(wire.id, room, { user_id: 'ada' });
    await isRefused(wire, { channel: room, auth, channel_data: '{"user_id":"bob"}' });
    assert.deepEqual([await app.count(channel), await app.count(room)], [0, 0]);
  });

  test('pusher-js reports a refused subscription to the page', async () => {
    const [tab, channel] = [await node.app('main', { secret: 'not-the-secret' }).tab(), unique('private')];
    tab.ask(channel);
    await tab.next({ channel, event: 'pusher:subscription_error' });
  });

  test("a channel's name must be well formed, and a user's channel is that user's alone", async () => {
    const wire = await app.signedIn(unique('ada'));
    for (const channel of ['with space', 'x'.repeat(300), '#server-to-user-bob']) await isRefused(wire, { channel });
  });

  test('a sign-in that was signed for another socket is refused with 4009', async () => {
    const wire = await app.wire();
    wire.send('pusher:signin', app.backend.authenticateUser('1.1', { id: 'ada' }));
    assert.equal((await wire.next({ event: 'pusher:error' })).data.code, 4009);
    assert.deepEqual(wire.all({ event: 'pusher:signin_success' }), []);
  });

  test('the HTTP API needs a fresh signature over the path and the body', async () => {
    const [path, body] = ['/apps/main/events', { name: 'story', channel: unique('news'), data: '{}' }];
    const query = app.backend.createSignedQueryString({ method: 'POST', path, body: JSON.stringify(body) });
    const post = async (url, sent) =>
      (await node.request('POST', url, { body: sent, headers: { 'content-type': 'application/json' } })).status;
    assert.equal(await post(path, body), 401);
    assert.equal(await post(`${path}?${query}`, { ...body, name: 'other' }), 401);
    assert.equal(await post(`/apps/other/events?${query}`, body), 401);
    assert.equal(
      await statusOf(node.app('main', { secret: 'not-the-secret' }).backend.get({ path: '/channels' })),
      401,
    );
    const stale = `auth_key=${app.key}&auth_timestamp=${Math.floor(Date.now() / 1000) - 700}&auth_version=1.0`;
    const signature = app.backend.config.token.sign(`GET\n/apps/main/channels\n${stale}`);
    assert.equal((await node.request('GET', `/apps/main/channels?${stale}&auth_signature=${signature}`)).status, 401);
    assert.equal(await post(`${path}?${query}`, body), 200);
  });

  test('the HTTP API refuses counts that a channel lacks, and triggers with no channel or too many', async () => {
    const event = { name: 'story', data: '{}' };
    const calls = [
      app.backend.get({ path: '/channels/news', params: { info: 'user_count' } }),
      app.backend.get({ path: '/channels', params: { info: 'user_count' } }),
      app.backend.get({ path: '/channels/news/users' }),
      app.backend.post({ path: '/events', body: event }),
      app.backend.post({ path: '/events', body: { ...event, channels: range(101).map(String) } }),
      app.backend.post({
        path: '/batch_events',
        body: { batch: range(11).map(() => ({ ...event, channel: 'news' })) },
      }),
    ];
    assert.deepEqual(await Promise.all(calls.map(statusOf)), [400, 400, 400, 400, 413, 413]);
  });

  test('apps share no events, members, counts or users', async () => {
    const [other, room, user] = [node.app('other'), unique('presence-room'), unique('ada')];
    const [ours, theirs] = [await app.signedIn(user), await other.signedIn(user)];
    await Promise.all([ours.subscribe(room, 'ours'), theirs.subscribe(room, 'theirs')]);
    assert.deepEqual(await other.census(room), { sockets: 1, members: 1, users: ['theirs'] });
    await app.backend.trigger(room, 'story', {});
    await ours.next({ event: 'story' });
    await app.backend.terminateUserConnections(user);
    await ours.closed();
    await theirs.roundTrip();
    assert.deepEqual([theirs.all({ event: 'story' }), theirs.members(room)], [[], ['theirs']]);
    assert.equal(await node.status(user), 'offline');
  });

  test('a client event needs a subscription to a signed channel, in an app that allows them', async () => {
    const cases = [
      [app, unique('public'), true],
      [app, unique('private'), false],
      [node.app('quiet'), unique('private'), true],
    ];
    for (const [host, channel, subscribed] of cases) {
      const [sender, reader] = [await host.wire(), await host.subscriber(channel)];
      if (subscribed) await sender.subscribe(channel);
      sender.send('client-wave', {}, channel);
      await sender.next({ event: 'pusher:error' });
      await host.backend.trigger(channel, 'flush', {});
      await reader.next({ event: 'flush' });
      assert.deepEqual(reader.all({ event: 'client-wave' }), []);
    }
  });

  test('client events beyond the rate are refused with 4301, and the socket goes on', async () => {
    const channel = unique('private');
    const [sender, reader] = [await app.subscriber(channel), await app.subscriber(channel)];
    range(40).forEach((number) => sender.send('client-wave', { number }, channel));
    const refusals = () => sender.all({ event: 'pusher:error' });
    await eventually(() => refusals().length + reader.all({ event: 'client-wave' }).length, 40);
    assert.deepEqual([...new Set(refusals().map(({ data }) => data.code))], [4301]);
    assert.ok(refusals().length <= 30);
    await sender.roundTrip();
  });

  test('an app can turn the count events off', async () => {
    const [quiet, channel] = [node.app('quiet'), unique('news')];
    const [unaware, told] = [await quiet.subscriber(channel), await app.subscriber(channel)];
    await Promise.all([quiet.subscriber(channel), app.subscriber(channel)]);
    await eventually(() => told.count(channel), 2);
    await unaware.roundTrip();
    assert.deepEqual([unaware.count(channel), await quiet.count(channel)], [undefined, 2]);
  });

  test('an app at its connection limit is closed with 4004, and other apps are not', async () => {
    const narrow = node.app('narrow');
    const wires = [await narrow.wire(), await narrow.wire()];
    assert.equal(await narrow.dial().closed(), 4004);
    await app.wire();
    await wires[0].close();
    await until(
      async () => (await narrow.dial().next({})).event === 'pusher:connection_established',
      'room in the app',
    );
  });

  test('an app beyond its rate of events gets 429, and other apps do not', async () => {
    const burst = (host) => Promise.all(range(30).map(() => statusOf(host.backend.trigger('burst', 'story', {}))));
    assert.deepEqual(new Set(await burst(node.app('slow'))), new Set([200, 429]));
    assert.deepEqual(new Set(await burst(app)), new Set([200]));
  });

  test("an event beyond the app's size is refused, from the backend and from a client", async () => {
    const [small, channel, data] = [node.app('small'), unique('private'), 'x'.repeat(101)];
    assert.equal(await statusOf(small.backend.trigger(channel, 'story', data)), 413);
    assert.equal(await statusOf(small.backend.trigger(channel, 'story', data.slice(1))), 200);
    assert.equal(await statusOf(app.backend.trigger(channel, 'story', data)), 200);
    const wire = await small.subscriber(channel);
    wire.send('client-story', { data }, channel);
    await wire.next({ event: 'pusher:error' });
  });

  test('a full presence channel takes another tab of a member, and no new member', async () => {
    const [small, channel] = [node.app('small'), unique('presence-room')];
    for (const user of ['ada', 'bob', 'ada']) await small.subscriber(channel, user);
    const wire = await small.wire();
    await isRefused(wire, { channel, ...small.backend.authorizeChannel(wire.id, channel, { user_id: 'cy' }) });
    await eventually(() => small.census(channel), { sockets: 3, members: 2, users: ['ada', 'bob'] });
  });
});
