import assert from 'node:assert/strict';
import { describe, test } from 'node:test';

import { WATCHFUL, deployForSuite, eventually, startReceiver, unique } from './harness.js';

const EXTRAS = ['client_event', 'subscription_count', 'cache_miss'];

describe('channel webhooks', () => {
  let first, second, remote, receiver;
  let refusals = 0;
  const options = async () => {
    receiver = await startReceiver(() => ({ status: refusals-- > 0 ? 500 : 200 }));
    const webhook_url = receiver.url;
    const apps = { main: { webhook_url }, more: { webhook_url, webhook_events: EXTRAS } };
    return { regions: { east: 2, west: 1 }, settings: { ...WATCHFUL, apps } };
  };
  deployForSuite(options, ({ nodes }) => ([first, second, remote] = nodes.map((node) => node.app())));

  /** What the backend has accepted about a channel. The `pusher` package checks each signature. */
  function events({ key, backend }, channel) {
    const accepted = receiver.requests.filter(({ status, headers }) => status === 200 && headers['x-pusher-key'] === key);
    return accepted.flatMap((request) => backend.webhook(request).getEvents()).filter((event) => event.channel === channel);
  }

  function heard(channel) {
    return events(first, channel)
      .map(({ name, user_id }) => [name, user_id].join(' ').trim())
      .sort();
  }

  /** Waits for these webhooks, and then for later ones from both regions, so that a repeat would show. */
  async function hasHeardOnly(channel, expected) {
    await eventually(() => heard(channel), expected);
    for (const app of [first, remote]) {
      const marker = unique('marker');
      await app.subscriber(marker);
      await eventually(() => heard(marker), ['channel_occupied']);
    }
    assert.deepEqual(heard(channel), expected);
  }

  test('a channel is occupied and vacated once, though it had subscribers on every node', async () => {
    const channel = unique('news');
    const wires = await Promise.all([first, second, remote].map((app) => app.subscriber(channel)));
    await hasHeardOnly(channel, ['channel_occupied']);
    await Promise.all(wires.map((wire) => wire.close()));
    await hasHeardOnly(channel, ['channel_occupied', 'channel_vacated']);
  });

  test('a member is added with the first tab and removed with the last, in whichever region', async () => {
    const channel = unique('presence-room');
    const tabs = [await first.subscriber(channel, 'ada'), await remote.subscriber(channel, 'ada')];
    await eventually(() => first.count(channel), 2);
    await tabs[0].close();
    await hasHeardOnly(channel, ['channel_occupied', 'member_added ada']);
    await tabs[1].close();
    await hasHeardOnly(channel, ['channel_occupied', 'channel_vacated', 'member_added ada', 'member_removed ada']);
  });

  test('a member who is back within seconds, in any region, causes no webhook', async () => {
    const [channel, witness] = [unique('presence-room'), unique('news')];
    const wires = [await second.subscriber(channel, 'ada'), await second.subscriber(witness)];
    await hasHeardOnly(channel, ['channel_occupied', 'member_added ada']);
    for (const wire of wires) await wire.close();
    await eventually(() => first.count(channel), 0);
    await remote.subscriber(channel, 'ada');
    await eventually(() => heard(witness), ['channel_occupied', 'channel_vacated']);
    await hasHeardOnly(channel, ['channel_occupied', 'member_added ada']);
  });

  test("the headers are spelled as Pusher's, which the PHP SDK needs", async () => {
    const channel = unique('news');
    await first.subscriber(channel);
    await hasHeardOnly(channel, ['channel_occupied']);
    const spelled = receiver.requests.at(-1).rawHeaders.filter((name) => /^x-pusher/i.test(name));
    assert.deepEqual(spelled.sort(), ['X-Pusher-Key', 'X-Pusher-Signature']);
  });

  test('an app may ask for client events, counts and cache misses', async () => {
    const [app, room, scores] = [remote.node.app('more'), unique('presence-room'), unique('cache-scores')];
    const wire = await app.subscriber(room, 'ada');
    wire.send('client-wave', { to: 'all' }, room);
    const wave = { name: 'client_event', channel: room, event: 'client-wave', data: '{"to":"all"}' };
    await eventually(() => events(app, room), [{ ...wave, socket_id: wire.id, user_id: 'ada' }]);

    await Promise.all([app.subscriber(scores), app.subscriber(scores)]);
    const named = (wanted) => events(app, scores).filter(({ name }) => name === wanted);
    await eventually(() => named('subscription_count').at(-1)?.subscription_count, 2);
    await eventually(() => named('cache_miss'), [{ name: 'cache_miss', channel: scores }]);
  });

  test('a webhook that the backend refuses is sent again', async () => {
    const channel = unique('news');
    refusals = 2;
    await second.subscriber(channel);
    await hasHeardOnly(channel, ['channel_occupied']);
  });

  test('the members of a node that crashed are removed', async () => {
    const channel = unique('presence-room');
    await second.subscriber(channel, 'ada');
    await hasHeardOnly(channel, ['channel_occupied', 'member_added ada']);
    await second.node.kill();
    await eventually(
      () => heard(channel),
      ['channel_occupied', 'channel_vacated', 'member_added ada', 'member_removed ada'],
      30_000,
    );
  });
});
