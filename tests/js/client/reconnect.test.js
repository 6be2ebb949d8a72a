// Sockets that the server asks to move.

import assert from 'node:assert/strict';
import { after, before, test } from 'node:test';

import { until } from '../support/wait.js';
import { Deployment } from './harness/deployment.js';
import { Device, endingOf, follow } from './harness/device.js';

let dev;
before(async () => (dev = await Deployment.start({ HOMEWARD__PRESENCE__LINGER: '10s' })));
after(() => dev?.stop());

/** Has a user with presence and a session at `url`, applies `cause`, and checks that both move to us-west unnoticed. */
async function movesUnnoticed(t, url, cause) {
  const user = dev.user({ home_region: 'us-west' });
  const present = new Device(t, { urls: [url, dev.west], token: user.token });
  const playing = new Device(t, { urls: [url, dev.west], token: user.token });
  const watcher = new Device(t, { urls: dev.west, token: dev.user({ watch: ['*'] }).token });
  const [presence, session] = [present.presence(), await playing.start()];
  const seen = follow(watcher.presence(), user);
  await seen.reach('online');
  await until(() => session.watched, 'the session to be watched');
  const from = seen.updates.length;

  const westSocket = `${dev.west.replace('http', 'ws')}/ws`;
  await cause();
  await until(() => presence.region === 'us-west', 'presence to move');
  await until(() => session.watched && playing.sockets.at(-1).url === westSocket, 'the watch to move');
  for (const { sockets } of [present, playing]) {
    const hint = sockets[0].heard.find(({ type }) => type === 'reconnect_hint');
    assert.ok(sockets[1].madeAt - hint.at >= hint.delay_ms - 50, 'the delay is obeyed');
  }

  presence.setStatus('away');
  await seen.reach('away');
  assert.ok(!seen.statuses().slice(from).includes('offline'));
  await playing.revokeAll();
  assert.deepEqual(await endingOf(session), { code: 'revoked', by: null, via: 'push' });
}

test('the clients of a node that stops move after its hint, and never appear offline', async (t) => {
  const node = await dev.addNode(t, 'us-east');
  await movesUnnoticed(t, node.url, node.terminate);
});

test('the clients of a drained region move after its hint, and never appear offline', async (t) => {
  await movesUnnoticed(t, dev.europe, () => dev.drain('eu-west'));
});
