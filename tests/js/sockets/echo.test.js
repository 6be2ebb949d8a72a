import assert from 'node:assert/strict';
import { describe, test } from 'node:test';

import Echo from 'laravel-echo';
import Pusher from 'pusher-js';

import { deployForSuite, eventually, until } from './harness.js';

describe('Laravel Echo', () => {
  let app;
  deployForSuite({}, ({ nodes }) => (app = nodes[0].app()));

  function page(t, id) {
    const options = app.browserOptions({ id, user_info: { name: id } });
    const echo = new Echo({ broadcaster: 'pusher', Pusher, key: app.key, withoutInterceptors: true, ...options });
    t.after(() => echo.disconnect());
    return echo;
  }
  const subscribed = (...channels) =>
    until(() => channels.every(({ subscription }) => subscription.subscribed), 'Echo to subscribe');

  test('listens on public and private channels, and toOthers leaves the sender out', async (t) => {
    const [echo, heard] = [page(t, 'ada'), []];
    const listen = (channel) => channel.listen('OrderShipped', ({ order }) => heard.push(order));
    await subscribed(listen(echo.channel('orders')), listen(echo.private('orders.7')));
    const ship = (channel, order, options) =>
      app.backend.trigger(channel, 'App\\Events\\OrderShipped', { order }, options);
    await ship('orders', 1, { socket_id: echo.socketId() });
    await ship('orders', 2);
    await ship('private-orders.7', 3);
    await eventually(() => heard.toSorted(), [2, 3]);
  });

  test('joins a presence channel, whispers and leaves', async (t) => {
    const [ada, bob, heard] = [page(t, 1), page(t, 2), []];
    const note = (what) => (data) => heard.push([what, data]);
    await subscribed(
      ada
        .join('chat')
        .here(note('here'))
        .joining(note('joining'))
        .leaving(note('leaving'))
        .listenForWhisper('typing', note('whisper')),
    );
    await subscribed(bob.join('chat'));
    await until(() => heard.length === 2, 'the second member');
    bob.join('chat').whisper('typing', { on: true });
    await until(() => heard.length === 3, 'the whisper');
    bob.leave('chat');
    await until(() => heard.length === 4, 'the departure');
    assert.deepEqual(heard, [
      ['here', [{ name: 1 }]],
      ['joining', { name: 2 }],
      ['whisper', { on: true }],
      ['leaving', { name: 2 }],
    ]);
  });
});
