import assert from 'node:assert/strict';
import { createHash, createHmac } from 'node:crypto';
import { describe, test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';

import { deployForSuite, eventually, range, unique } from './harness.js';

const SUCCEEDED = 'pusher_internal:subscription_succeeded';
const ADDED = 'pusher_internal:member_added';

describe("Pusher's protocol as documented", () => {
  let site, near, far;
  const apps = {
    main: {},
    guarded: { authorized_connections: true, authorization_timeout: '2s', max_connections: 2 },
    calm: { silence_timeout: '150s' },
  };
  deployForSuite({ regions: { east: 1, west: 1 }, settings: { apps, sockets: { silence_timeout: '3s' } } }, (made) => {
    site = made;
    [near, far] = site.nodes.map((node) => node.app());
  });

  function join(wire, channel, member) {
    wire.send('pusher:subscribe', { channel, ...wire.backend.authorizeChannel(wire.id, channel, member) });
    return wire.next({ event: SUCCEEDED, channel });
  }

  /** A call that is signed over `signedPath`, and sent to `path`. */
  function call(path, signedPath, parameters = [], body) {
    const pairs = [['auth_key', near.key], ['auth_timestamp', Math.floor(Date.now() / 1000)], ['auth_version', '1.0']];
    if (body) pairs.push(['body_md5', createHash('md5').update(JSON.stringify(body)).digest('hex')]);
    pairs.push(...parameters);
    const signed = `POST\n${signedPath}\n${pairs.map((pair) => pair.join('=')).join('&')}`;
    pairs.push(['auth_signature', createHmac('sha256', site.settings.apps.main.secret).update(signed).digest('hex')]);
    return near.node.request('POST', `${path}?${new URLSearchParams(pairs)}`, { body });
  }

  test('a trigger gives each channel the counts that apply to it', async () => {
    const [news, room] = [unique('news'), unique('presence-room')];
    const wire = await (await near.subscriber(news)).subscribe(room, 'ada');
    const answer = await near.backend.trigger([news, room], 'story', {}, { info: 'user_count,subscription_count' });
    const channels = { [news]: { subscription_count: 1 }, [room]: { subscription_count: 1, user_count: 1 } };
    assert.deepEqual(await answer.json(), { channels });
    await wire.next({ event: 'story', channel: news });
  });

  test("a newcomer's client event comes after member_added, and its data is a string", async () => {
    const channel = unique('presence-room');
    const watcher = await near.subscriber(channel, 'watcher');
    for (const user_id of range(10).map(String)) {
      const wire = await far.wire();
      wire.ask(channel, user_id);
      wire.send('client-hello', { from: user_id }, channel);
      const hello = await watcher.next({ event: 'client-hello', user_id });
      const before = watcher.messages.slice(0, watcher.messages.indexOf(hello));
      assert.ok(before.some(({ event, data }) => event === ADDED && data.user_id === user_id));
      assert.equal(hello.raw, `{"from":"${user_id}"}`);
    }
  });

  test('one who leaves and rejoins at once has the new user_info everywhere', async () => {
    const channel = unique('presence-room');
    const [wire, watcher] = [await near.wire(), await far.subscriber(channel, 'watcher')];
    for (const user_info of range(4)) {
      wire.send('pusher:unsubscribe', { channel });
      assert.equal((await join(wire, channel, { user_id: 'ada', user_info })).data.presence.hash.ada, user_info);
      await watcher.next({ event: ADDED, data: { user_id: 'ada', user_info } });
      const roster = await join(await far.wire(), channel, { user_id: 'newcomer' });
      assert.equal(roster.data.presence.hash.ada, user_info);
    }
  });

  test("a sign-in may be repeated, and its user_info stands in for channel_data", async () => {
    const [channel, wire] = [unique('presence-room'), await near.signedIn('ada')];
    wire.send('pusher:signin', near.backend.authenticateUser(wire.id, { id: 'ada', user_info: { name: 'Ada' } }));
    await wire.next({ event: 'pusher:signin_success' });
    assert.deepEqual((await join(wire, channel)).data.presence.hash, { ada: { name: 'Ada' } });
    wire.send('pusher:signin', near.backend.authenticateUser(wire.id, { id: 'bo' }));
    assert.equal((await wire.next({ event: 'pusher:error' })).data.code, 4009);
  });

  test('a wrong signature also gets pusher:error, which is all that some clients show', async () => {
    const wire = await near.wire();
    wire.send('pusher:subscribe', { channel: 'private-orders', auth: `${near.key}:00` });
    assert.match((await wire.next({ event: 'pusher:error' })).data.message, /private-orders.*signature/);
  });

  test('a cache channel greets with its last event in every region, also after a cut', async () => {
    const channel = unique('private-cache-score');
    const tab = await far.tab({ id: 'ada' });
    (await tab.subscribe(channel)).trigger('client-cheer', {});
    await tab.next({ channel, event: 'pusher:cache_miss' });
    await near.backend.triggerBatch([1, 2].map((data) => ({ channel, name: 'goal', data })));
    await tab.next({ channel, event: 'goal', data: 2 });
    const greeting = async (app) => (await (await app.subscriber(channel)).next({ event: 'goal' })).data;
    assert.deepEqual([await greeting(near), await greeting(far)], [2, 2]);

    site.linksOf('west').forEach((link) => link.cut());
    await near.backend.trigger(channel, 'goal', 3);
    await eventually(() => near.node.metric('homeward_broadcasts_lost_total'), 1);
    site.linksOf('west').forEach((link) => link.mend());
    await eventually(async () => (await far.get(`/channels/${channel}`, { info: 'cache' })).cache.data, '3');
    assert.equal(await greeting(far), 3);
    assert.deepEqual(tab.all({ event: 'goal' }).map(({ data }) => data), [1, 2, 3]);
  });

  test('with authorized connections a stranger is closed, and takes none of the quota', async () => {
    const app = near.node.app('guarded');
    const strangers = await Promise.all(range(3).map(() => app.subscriber('news')));
    const members = [await app.subscriber('private-orders'), await app.signedIn('ada')];
    const third = await app.wire();
    third.ask('private-orders');
    assert.equal(await third.closed(), 4004);
    for (const stranger of strangers) assert.equal(await stranger.closed(), 4009);
    await sleep(1000);
    for (const member of members) await member.roundTrip();
  });

  test('a bad path or version is closed with its own code', async () => {
    const refusals = [[{ path: '/app/' }, 4005], [{ query: 'protocol=seven' }, 4006], [{ query: 'protocol=3' }, 4007], [{ query: 'protocol=8' }, 4007]];
    for (const [options, code] of refusals) assert.equal(await near.dial(options).closed(), code);
    for (const query of ['', 'protocol=5']) await near.wire({ query });
  });

  test('paths may have a prefix, and be signed with or without it and their escapes', async () => {
    const wire = await (await near.wire({ path: `/realtime/v1/app/${near.key}` })).subscribe('news');
    const events = '/apps/main/events';
    for (const signed of [events, `/realtime${events}`]) {
      await call(`/realtime${events}`, signed, [], { name: 'story', channel: 'news', data: signed, socket_id: '' });
      await wire.next({ event: 'story', raw: signed });
    }
    await call(events, events, [['channels[]', 'sports'], ['channels[]', 'news'], ['data', 'a b'], ['name', 'query']]);
    await wire.next({ event: 'query', raw: 'a b' });

    const terminate = (user) => `/apps/main/users/${user}/terminate_connections`;
    for (const [sent, signed] of [['a%7Cb/%C3%A9', 'a|b/é'], ['a%7Cb%2F%C3%A9', 'a%7Cb%2F%C3%A9']]) {
      const user = await near.signedIn('a|b/é');
      assert.equal((await call(terminate(sent), terminate(signed))).status, 200);
      assert.equal(await user.closed(), 4009);
    }
    assert.equal((await call(terminate('ada'), terminate('bo'))).status, 401);
  });

  test("an app's own silence timeout spares its sockets the pings", async () => {
    const [usual, calm] = [await near.wire(), await near.node.app('calm').wire()];
    await eventually(() => usual.pings > 3, true);
    assert.deepEqual([calm.pings, calm.isOpen, calm.messages[0].data.activity_timeout], [0, true, 120]);
  });

  test("a page's bursts of unsubscribing and of client events do not cost it the socket", async () => {
    const [wire, channels] = [await near.subscriber('private-cursor'), range(300).map((n) => `row-${n}`)];
    for (const channel of channels) wire.ask(channel);
    await eventually(() => wire.all({ event: SUCCEEDED }).length, 1 + channels.length);
    for (const channel of channels) {
      wire.send('pusher:unsubscribe', { channel });
      wire.send('client-move', {}, 'private-cursor');
    }
    await wire.roundTrip();
  });

  test("events that miss a node's broken subscription are counted", async () => {
    const [channel, lost] = [unique('news'), () => far.node.metric('homeward_broadcasts_lost_total')];
    const [wire, before, redis] = [await far.subscriber(channel), await lost(), site.registries.west];
    await redis.command(['acl', 'setuser', 'default', '-subscribe']);
    await redis.command(['client', 'kill', 'type', 'pubsub']);
    for (const name of [channel, channel, channel, 'unheard']) await far.backend.trigger(name, 'story', {});
    await redis.command(['acl', 'setuser', 'default', '+subscribe']);
    await eventually(lost, before + 3);
    assert.deepEqual(wire.all({ event: 'story' }), []);
  });
});
