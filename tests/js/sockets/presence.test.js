import assert from 'node:assert/strict';
import { describe, test } from 'node:test';

import { SHAPES, deployForSuite, eventually, range, unique, until } from './harness.js';

const RFC_3339 = /^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d+)?(Z|[+-]\d\d:\d\d)$/;

for (const [shape, layout] of Object.entries(SHAPES)) {
  describe(`presence on ${shape}`, { concurrency: true }, () => {
    let here, there;
    deployForSuite({ ...layout, settings: { presence: { linger: '2s' } } }, ({ nodes }) => ([here, there] = nodes));

    test('a user who was never seen is offline with no last_seen', async () => {
      const user = unique('stranger');
      const [{ ts, ...update }] = (await here.watcher(user)).updates(user);
      assert.deepEqual(update, { type: 'presence_update', user_id: user, status: 'offline', last_seen: null });
      assert.ok(Number.isInteger(ts));
      assert.deepEqual(await here.presence(user), { user_id: user, status: 'offline', last_seen: null });
    });

    test('a watcher hears each change once and in order', async () => {
      const [user, began] = [unique('ada'), Date.now()];
      const watcher = await here.watcher(user);
      const device = await there.connect(user);
      const online = await watcher.sees(user, 'online');
      assert.equal(online.last_seen, null);
      assert.ok(online.ts >= began && online.ts <= Date.now(), `ts ${online.ts} is the time in milliseconds`);
      for (const status of ['away', 'online']) {
        device.send('set_status', { status });
        await watcher.sees(user, status);
      }
      await device.close();
      await watcher.sees(user, 'offline');
      assert.deepEqual(watcher.statuses(user), ['offline', 'online', 'away', 'online', 'offline']);
    });

    test('a late watcher hears the present status at once', async () => {
      const user = unique('ada');
      (await there.connect(user)).send('set_status', { status: 'away' });
      await eventually(() => here.status(user), 'away');
      assert.deepEqual((await here.watcher(user)).statuses(user), ['away']);
    });

    test('a user is online if any device is, and offline when the last has gone', async () => {
      const user = unique('ada');
      const [phone, laptop] = [await here.connect(user), await there.connect(user)];
      const watcher = await here.watcher(user);
      await there.outlastLinger(here);
      phone.send('set_status', { status: 'away' });
      await phone.roundTrip();
      assert.equal(await here.status(user), 'online');
      await laptop.close();
      await watcher.sees(user, 'away');
      await phone.close();
      await watcher.sees(user, 'offline');
      assert.deepEqual(watcher.statuses(user).slice(-3), ['online', 'away', 'offline']);
      await eventually(() => there.status(user), 'offline');
    });

    test('a page reload does not flash offline, even onto another node', async () => {
      const user = unique('ada');
      const [page, watcher] = [await there.connect(user), await here.watcher(user)];
      await watcher.sees(user, 'online');
      const heard = watcher.statuses(user);
      await page.close();
      (await there.connect(user)).drop();
      await here.connect(user);
      await there.outlastLinger(here);
      await watcher.roundTrip();
      assert.deepEqual(watcher.statuses(user), heard);
    });

    test('last_seen tells when an offline user left, on the socket and over HTTP', async () => {
      const user = unique('ada');
      const [device, watcher] = [await there.connect(user), await here.watcher(user)];
      await watcher.sees(user, 'online');
      const left = Date.now();
      await device.close();
      const { last_seen } = await watcher.sees(user, 'offline');
      assert.match(last_seen, RFC_3339);
      assert.ok(Date.parse(last_seen) >= left - 1000 && Date.parse(last_seen) <= Date.now(), last_seen);
      assert.deepEqual(await here.presence(user), { user_id: user, status: 'offline', last_seen });
    });

    test('set_privacy hides last_seen, across connections, until it is turned off', async () => {
      const user = unique('ada');
      const watcher = await here.watcher(user);
      const visit = async (node, privacy) => {
        const device = await node.connect(user);
        if (privacy) device.send('set_privacy', privacy);
        await Promise.all([device.roundTrip(), watcher.sees(user, 'online')]);
        await device.close();
        const { last_seen } = await watcher.sees(user, 'offline');
        assert.equal((await here.presence(user)).last_seen, last_seen);
        return last_seen;
      };
      assert.equal(await visit(there, { hide_last_seen: true }), null);
      assert.equal(await visit(here), null);
      assert.match(await visit(here, { hide_last_seen: false }), RFC_3339);
    });

    test('a hide_last_seen claim hides last_seen', async () => {
      const user = unique('ada');
      const [device, watcher] = [await there.connect(user, { hide_last_seen: true }), await here.watcher(user)];
      await watcher.sees(user, 'online');
      await device.close();
      assert.equal((await watcher.sees(user, 'offline')).last_seen, null);
      assert.equal((await here.presence(user)).last_seen, null);
    });

    test('a sixth device is turned away until one of the five leaves', async () => {
      const user = unique('ada');
      const sameRegion = here.region === there.region ? there : here;
      const devices = await Promise.all(range(5).map((index) => (index % 2 ? here : sameRegion).connect(user)));
      const sixth = await here.open({ token: here.token({ sub: user }) });
      await sixth.next({ type: 'error', code: 'too_many_devices' });
      assert.equal(await sixth.closed(), 4409);
      assert.deepEqual(sixth.all({ type: 'ready' }), []);
      await devices.pop().close();
      const admitted = async () => {
        const socket = await here.open({ token: here.token({ sub: user }) });
        return (await socket.next({})).type === 'ready';
      };
      await until(admitted, 'room for another device', 10_000);
      assert.ok(devices.every((device) => device.isOpen));
    });

    test('a user with five devices can reload one of them', async () => {
      const user = unique('ada');
      const devices = await Promise.all(range(5).map(() => here.connect(user)));
      await devices[0].close();
      await here.connect(user);
    });

    test('unsubscribing stops the updates for that socket alone', async () => {
      const user = unique('ada');
      const [leaver, stayer] = [await here.watcher(user), await here.watcher(user)];
      leaver.send('unsubscribe_presence', { user_ids: [user] });
      await leaver.roundTrip();
      await there.connect(user);
      await stayer.sees(user, 'online');
      await leaver.roundTrip();
      assert.deepEqual(leaver.statuses(user), ['offline']);
    });

    test('GET /presence gives many users in the order asked', async () => {
      const users = range(40).map(() => unique('user'));
      const expected = users.map((user_id, index) => ({
        user_id,
        status: index % 8 ? 'offline' : 'online',
        last_seen: null,
      }));
      await Promise.all(
        expected.filter(({ status }) => status === 'online').map(({ user_id }) => there.connect(user_id)),
      );
      const token = here.token({ sub: 'reader', watch: users });
      const read = () => here.request('GET', `/presence?user_ids=${users}`, { token });
      await eventually(read, { status: 200, body: { users: expected } });
    });

    test('a user ID may hold braces, quotes, colons and any script', async () => {
      const user = unique('auth0|{a}:"é 名');
      const watcher = await here.watcher(user);
      await there.connect(user);
      await watcher.sees(user, 'online');
      assert.equal(await here.status(user), 'online');
    });
  });
}
