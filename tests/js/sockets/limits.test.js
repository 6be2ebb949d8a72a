import assert from 'node:assert/strict';
import { describe, test } from 'node:test';

import { deployFor, deployForSuite, eventually, range, unique, until } from './harness.js';

const MIB = 1024 * 1024;

describe('a socket that misbehaves', { concurrency: true }, () => {
  let node;
  const sockets = { auth_timeout: '2s', silence_timeout: '6s', max_subscriptions: 5 };
  deployForSuite({ settings: { sockets } }, ({ nodes }) => ([node] = nodes));
  const oversized = 'x'.repeat(64 * 1024 + 1);

  test('an oversized message is closed with 1009, in both protocols', async () => {
    for (const socket of [await node.connect(unique('ada')), await node.app().wire()]) {
      socket.ws.send(oversized);
      assert.equal(await socket.closed(), 1009);
    }
  });

  test('fragments make one message, and count together', async () => {
    const socket = await node.connect(unique('ada'));
    socket.ws.send('{"type":"ping",', { fin: false });
    socket.ws.ping();
    socket.ws.send('"ts":7}');
    await socket.next({ type: 'pong', ts: 7 });
    range(3).forEach(() => socket.ws.send('x'.repeat(30_000), { fin: false }));
    assert.equal(await socket.closed(), 1009);
  });

  test('a flood is closed with 4429, and its neighbour goes on', async () => {
    const [flooder, neighbour] = [await node.connect(unique('ada')), await node.connect(unique('bob'))];
    range(2000).forEach((ts) => flooder.send('ping', { ts }));
    assert.equal(await flooder.closed(), 4429);
    await neighbour.roundTrip();
  });

  test("a flood in Pusher's protocol is closed with a code that makes pusher-js back off", async () => {
    const wire = await node.app().wire();
    range(2000).forEach(() => wire.send('pusher:ping', {}));
    assert.equal(await wire.closed(), 4100);
  });

  test('a socket that never authenticates is closed with 4401, though it keeps talking', async (t) => {
    const socket = await node.open();
    const chatter = setInterval(() => socket.send('ping', { ts: 1 }), 200);
    t.after(() => clearInterval(chatter));
    assert.equal(await socket.closed(), 4401);
  });

  test('a Pusher socket that answers no ping is closed, and counted out', async () => {
    const channel = unique('news');
    const wire = await (await node.app().wire({ autoPong: false })).subscribe(channel);
    assert.equal(await wire.closed(), 4201);
    await eventually(() => node.app().count(channel), 0);
  });

  test('a message that makes no sense is refused, and the socket goes on', async () => {
    const socket = await node.connect(unique('ada'), { watch: ['*'] });
    const messages = [
      { type: 'dance' },
      { type: 'set_status', status: 'offline' },
      { type: 'subscribe_presence', user_ids: 7 },
      [],
      null,
    ];
    for (const text of ['{', ...messages.map((message) => JSON.stringify(message))]) {
      socket.ws.send(text);
      assert.equal((await socket.next({ type: 'error' })).code, 'invalid_request', text);
    }
    await socket.roundTrip();
  });

  test('subscriptions beyond the limit are refused until one is given up', async () => {
    const [socket, users] = [await node.connect(unique('ada'), { watch: ['*'] }), range(5).map(() => unique('user'))];
    await socket.watch(...users);
    assert.equal(await socket.refusal('subscribe_presence', { user_ids: ['sixth'] }), 'too_large');
    socket.send('unsubscribe_presence', { user_ids: [users[0]] });
    await socket.watch('sixth');

    const wire = await node.app().wire();
    for (const channel of users) await wire.subscribe(channel);
    wire.ask('sixth');
    await wire.next({ event: 'pusher:subscription_error', channel: 'sixth' });
  });

  test('a request that is no upgrade gets an HTTP error', async () => {
    for (const path of ['/ws', '/app/main-key']) {
      const { status } = await node.request('GET', path);
      assert.ok(status >= 400 && status < 500, `${path} gave ${status}`);
    }
  });
});

test('a reader that stalls is dropped, the others get every message, and memory stays bounded', async (t) => {
  const settings = { sockets: { silence_timeout: '10m' }, apps: { main: { max_event_bytes: 60_000 } } };
  const [node] = (await deployFor(t, { settings })).nodes;
  const app = node.app();
  const [reader, stalled] = [await app.subscriber('feed'), await app.subscriber('feed')];
  const numbers = [];
  reader.hear = ({ event, data }) => event === 'item' && numbers.push(data.number);
  const padding = 'x'.repeat(50_000);
  const publish = async (batches) => {
    for (let batch = 0; batch < batches; batch++) {
      const sent = numbers.length;
      await app.backend.triggerBatch(
        range(10).map((index) => ({ channel: 'feed', name: 'item', data: { number: sent + index, padding } })),
      );
      await eventually(() => numbers.length, sent + 10);
    }
  };
  await publish(10);
  const before = node.peakMemory();
  stalled.ws.pause();
  await publish(130);

  assert.deepEqual(numbers, range(1400));
  await eventually(() => app.count('feed'), 1);
  const growth = node.peakMemory() - before;
  assert.ok(growth < 24 * MIB, `memory grew by ${growth} bytes while 65 MB went by`);
  stalled.ws.resume();
  await stalled.closed();
});

test('at the connection limit sockets get 503, and HTTP still works', async (t) => {
  const [node] = (await deployFor(t, { settings: { sockets: { max_connections: 10 } } })).nodes;
  const sockets = await Promise.all(
    range(10).map((index) => (index % 2 ? node.connect(`user-${index}`) : node.app().subscriber('news'))),
  );
  assert.equal(await node.metric('homeward_sockets'), 10);
  await assert.rejects(node.open(), /503/);
  await assert.rejects(node.app().wire(), /503/);

  await node.startSession('owner', { device_id: 'tv' });
  await eventually(() => node.status('user-1'), 'online');
  await node.app().backend.trigger('news', 'story', {});
  await sockets[0].next({ event: 'story' });
  await sockets.pop().close();
  await until(() => node.connect('newcomer'), 'room for another socket');
});
