import assert from 'node:assert/strict';
import { describe, test } from 'node:test';

import { SHAPES, deployForSuite, eventually, range, unique } from './harness.js';

const ADA = { id: 'ada', user_info: { name: 'Ada' } };
const BOB = { id: 'bob', user_info: { name: 'Bob' } };

for (const [shape, layout] of Object.entries(SHAPES)) {
  describe(`Pusher channels on ${shape}`, { concurrency: true }, () => {
    let here, there;
    deployForSuite(layout, ({ nodes }) => ([here, there] = nodes.map((node) => node.app())));

    /** Returns once all that `app` sent to the channel before has reached the clients. */
    async function flush(app, channel, ...clients) {
      await app.backend.trigger(channel, 'flush', {});
      await Promise.all(clients.map((client) => client.next({ channel, event: 'flush' })));
    }

    async function tabsIn(channel) {
      const tabs = [await here.tab(ADA), await there.tab(BOB)];
      const subscriptions = await Promise.all(tabs.map((tab) => tab.subscribe(channel)));
      for (const app of [here, there]) await eventually(() => app.count(channel), 2);
      return { tabs, subscriptions };
    }

    for (const kind of ['public', 'private', 'presence', 'private-encrypted']) {
      test(`an event reaches each subscriber of a ${kind} channel once`, async () => {
        const [channel, data] = [unique(kind), { text: 'é "名"\n', list: [1, null] }];
        const { tabs } = await tabsIn(channel);
        await here.backend.trigger(channel, 'story', data);
        await flush(here, channel, ...tabs);
        for (const tab of tabs)
          assert.deepEqual(
            tab.all({ event: 'story' }).map((story) => story.data),
            [data],
          );
      });
    }

    test('events arrive in the order in which they were triggered', async () => {
      const channel = unique('news');
      const wire = await there.subscriber(channel);
      for (const number of range(30)) await here.backend.trigger(channel, 'story', { number });
      await eventually(() => wire.all({ event: 'story' }).map(({ data }) => data.number), range(30));
    });

    test('a trigger can name several channels, and leave out one socket', async () => {
      const channels = [unique('news'), unique('news')];
      const [author, reader] = [await there.wire(), await there.wire()];
      for (const wire of [author, reader]) for (const channel of channels) await wire.subscribe(channel);
      await here.backend.trigger(channels, 'story', {}, { socket_id: author.id });
      for (const channel of channels) await flush(here, channel, author, reader);
      assert.deepEqual(
        reader
          .all({ event: 'story' })
          .map(({ channel }) => channel)
          .sort(),
        channels,
      );
      assert.deepEqual(author.all({ event: 'story' }), []);
    });

    test('a trigger and a batch give the counts at the time of publishing', async () => {
      const [room, empty] = [unique('presence-room'), unique('news')];
      const wires = [
        await here.subscriber(room, 'ada'),
        await there.subscriber(room, 'ada'),
        await there.subscriber(room, 'bob'),
      ];
      await eventually(() => here.count(room), 3);
      const info = 'subscription_count,user_count';
      const counts = { subscription_count: 3, user_count: 2 };
      assert.deepEqual(await (await here.backend.trigger(room, 'one', {}, { info })).json(), {
        channels: { [room]: counts },
      });
      const batch = await here.backend.triggerBatch([
        { channel: empty, name: 'two', data: {}, info: 'subscription_count' },
        { channel: room, name: 'three', data: {}, info },
      ]);
      assert.deepEqual(await batch.json(), { batch: [{ subscription_count: 0 }, counts] });
      for (const wire of wires) await wire.next({ event: 'three' });
    });

    test("a client event reaches the others with its sender's user, and not the sender", async () => {
      const channel = unique('presence-room');
      const { tabs, subscriptions } = await tabsIn(channel);
      const waves = [];
      subscriptions[1].bind('client-wave', (data, { user_id }) => waves.push([data, user_id]));
      subscriptions[0].trigger('client-wave', { hand: 'left' });
      await eventually(() => waves, [[{ hand: 'left' }, 'ada']]);
      await flush(here, channel, ...tabs);
      assert.deepEqual(tabs[0].all({ event: 'client-wave' }), []);
    });

    test('members see each other with their info, and hear who leaves', async () => {
      const channel = unique('presence-room');
      const { tabs, subscriptions } = await tabsIn(channel);
      for (const { members } of subscriptions) {
        await eventually(() => ({ ...members.members }), { ada: ADA.user_info, bob: BOB.user_info });
      }
      assert.deepEqual(subscriptions[1].members.me, { id: 'bob', info: BOB.user_info });
      tabs[1].pusher.unsubscribe(channel);
      assert.equal((await tabs[0].next({ event: 'pusher:member_removed' })).data.id, 'bob');
      assert.equal(subscriptions[0].members.count, 1);
    });

    test('two tabs make one member, who leaves with the last', async () => {
      const channel = unique('presence-room');
      const observer = await here.subscriber(channel, 'observer');
      const tabs = [await here.subscriber(channel, 'ada'), await there.subscriber(channel, 'ada')];
      const users = ['ada', 'observer'];
      await eventually(() => here.census(channel), { sockets: 3, members: 2, users });
      await tabs[0].close();
      await eventually(() => here.census(channel), { sockets: 2, members: 2, users });
      await flush(here, channel, observer);
      assert.deepEqual([observer.told('added', channel), observer.told('removed', channel)], [['ada'], []]);
      tabs[1].drop();
      await eventually(() => observer.told('removed', channel), ['ada']);
      assert.deepEqual(await here.census(channel), { sockets: 1, members: 1, users: ['observer'] });
    });

    test('subscribing twice counts once, and hears each event once', async () => {
      const channel = unique('presence-room');
      const wire = await here.subscriber(channel, 'ada');
      wire.ask(channel, 'ada');
      await wire.roundTrip();
      await here.backend.trigger(channel, 'story', {});
      await flush(here, channel, wire);
      assert.equal(wire.all({ event: 'story' }).length, 1);
      assert.deepEqual(await here.census(channel), { sockets: 1, members: 1, users: ['ada'] });
      range(2).forEach(() => wire.send('pusher:unsubscribe', { channel }));
      await eventually(() => here.census(channel), { sockets: 0, members: 0, users: [] });
    });

    test("a subscription is in its own region's count as soon as it has succeeded", async () => {
      const [channel, neighbour] = [unique('news'), here.node.region === there.node.region ? there : here];
      for (const count of [1, 2, 3]) {
        await here.subscriber(channel);
        assert.equal(await neighbour.count(channel), count);
      }
    });

    test('subscribers are told the count as it changes', async () => {
      const channel = unique('news');
      const subscription = await (await here.tab()).subscribe(channel);
      await eventually(() => subscription.subscriptionCount, 1);
      const others = await Promise.all(range(3).map(() => there.subscriber(channel)));
      await eventually(
        () => [subscription.subscriptionCount, ...others.map((wire) => wire.count(channel))],
        [4, 4, 4, 4],
      );
      await Promise.all(others.map((wire) => wire.close()));
      await eventually(() => subscription.subscriptionCount, 1);
    });

    test('the list of channels has the occupied ones, by prefix, with their members counted', async () => {
      const prefix = `${unique('presence-list')}-`;
      const [near, far] = [
        await here.subscriber(`${prefix}near`, 'ada'),
        await there.subscriber(`${prefix}far`, 'bob'),
      ];
      const list = () => here.get('/channels', { filter_by_prefix: prefix, info: 'user_count' });
      await eventually(list, {
        channels: { [`${prefix}near`]: { user_count: 1 }, [`${prefix}far`]: { user_count: 1 } },
      });
      assert.equal((await here.get(`/channels/${prefix}far`)).occupied, true);
      await Promise.all([near.close(), far.close()]);
      await eventually(list, { channels: {} });
      assert.equal((await here.get(`/channels/${prefix}far`)).occupied, false);
    });

    test("an event for a user reaches all of that user's tabs, and nobody else's", async () => {
      const [ada, bob] = [{ id: unique('ada') }, { id: unique('bob') }];
      const tabs = await Promise.all([here.tab(ada), there.tab(ada), there.tab(bob)]);
      await Promise.all(tabs.map((tab) => tab.signIn()));
      for (const { id } of [ada, bob]) await here.backend.sendToUser(id, 'letter', { id });
      const letters = await Promise.all(tabs.map((tab) => tab.next({ to: 'user', event: 'letter' })));
      assert.deepEqual(
        letters.map(({ data }) => data),
        [ada, ada, bob],
      );
    });

    test('a watchlist tells who is signed in, and when they come and go', async () => {
      const [early, late] = [unique('early'), unique('late')];
      await (await there.tab({ id: early })).signIn();
      const watcher = await (await here.tab({ id: unique('ada'), watchlist: [early, late] })).signIn();
      await watcher.next({ to: 'watchlist', event: 'online', user: early });
      const tab = await (await there.tab({ id: late })).signIn();
      await watcher.next({ to: 'watchlist', event: 'online', user: late });
      tab.close();
      await eventually(() => watcher.all({ to: 'watchlist', user: late }).at(-1).event, 'offline');
    });

    test("terminate_connections closes all of a user's sockets, and nobody else's", async () => {
      const id = unique('ada');
      const wires = await Promise.all([here.signedIn(id), there.signedIn(id)]);
      const bystander = await there.signedIn(unique('bob'));
      await here.backend.terminateUserConnections(id);
      assert.deepEqual(await Promise.all(wires.map((wire) => wire.closed())), [4009, 4009]);
      await bystander.roundTrip();
    });
  });
}
