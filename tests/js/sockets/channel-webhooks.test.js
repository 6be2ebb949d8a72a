import assert from 'node:assert/strict';
import { describe, test } from 'node:test';

import { WATCHFUL, deployForSuite, eventually, startReceiver, unique } from './harness.js';

describe('channel webhooks', () => {
  let first, second, remote, receiver;
  let refusals = 0;
  const options = async () => {
    receiver = await startReceiver(() => ({ status: refusals-- > 0 ? 500 : 200 }));
    return { regions: { east: 2, west: 1 }, settings: { ...WATCHFUL, apps: { main: { webhook_url: receiver.url } } } };
  };
  deployForSuite(options, ({ nodes }) => ([first, second, remote] = nodes.map((node) => node.app())));

  /** What the backend has accepted about a channel, sorted. The `pusher` package checks each signature. */
  function heard(channel) {
    const accepted = receiver.requests.filter(({ status }) => status === 200);
    const events = accepted.flatMap((request) => first.backend.webhook(request).getEvents());
    return events
      .filter((event) => event.channel === channel)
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
