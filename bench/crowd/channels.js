// Subscribers of Pusher channels, and their publisher: node channels.js HOST PORT APP_ID KEY SECRET

import { performance } from 'node:perf_hooks';
import process from 'node:process';

import Pusher from 'pusher';

import { allDelivered, dial, fail, obey, openAll, owed } from './client.js';

const TEXT = 'x'.repeat(100);

const [host, port, appId, key, secret] = process.argv.slice(2);
const publisher = new Pusher({ host, port, appId, key, secret, timeout: 60_000 });
/** Each has a name, its number of subscribers, and the number of events sent to it. */
let channels = [];

function subscribe(channel) {
  return new Promise((resolve) => {
    let heard = 0;
    const send = (event, data) => socket.send(JSON.stringify({ event, data }));
    const socket = dial(`ws://${host}:${port}/app/${key}?protocol=7`, `a subscriber of ${channel.name}`, (message) => {
      if (message.event === 'news') {
        heard += 1;
        const isNext = message.channel === channel.name && message.data === `${heard} ${TEXT}`;
        if (!isNext) fail(`event ${heard} of ${channel.name} came as ${JSON.stringify(message)}`);
        owed.count -= 1;
      } else if (message.event === 'pusher:connection_established') send('pusher:subscribe', { channel: channel.name });
      else if (message.event === 'pusher_internal:subscription_succeeded') resolve();
      else if (message.event === 'pusher:ping') send('pusher:pong', {});
      else fail(`a subscriber of ${channel.name} was told ${JSON.stringify(message)}`);
    });
  });
}

function publish(channel) {
  channel.sent += 1;
  owed.count += channel.subscribers;
  const triggered = publisher.trigger(channel.name, 'news', `${channel.sent} ${TEXT}`);
  return triggered.catch((error) => fail(`a trigger failed: ${error.message} ${error.body ?? ''}`));
}

await obey({
  /** Opens the sockets, each subscribed to one channel of that many subscribers. */
  async connect({ sockets, audience }) {
    const create = (_, index) => ({ name: `room-${index}`, subscribers: audience, sent: 0 });
    channels = Array.from({ length: sockets / audience }, create);
    await openAll(
      channels.flatMap((channel) => Array(audience).fill(channel)),
      subscribe,
    );
    return sockets;
  },

  /** Sends an event to every channel, in waves, each after the last has arrived. Returns the number of deliveries. */
  async broadcast({ seconds }) {
    let delivered = 0;
    const until = performance.now() + seconds * 1000;
    while (performance.now() < until) {
      const triggers = channels.map(publish);
      delivered += owed.count;
      await Promise.all([...triggers, allDelivered()]);
    }
    return delivered;
  },
});
