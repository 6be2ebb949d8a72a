// Statuses and typing, in Node.

import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { after, before, test } from 'node:test';

import { until } from '../support/wait.js';
import { Deployment } from './harness/deployment.js';
import { Device, follow } from './harness/device.js';

let dev;
before(async () => (dev = await Deployment.start({ HOMEWARD__PRESENCE__LINGER: '1s' })));
after(() => dev?.stop());

const member = (room = randomUUID()) => ({ room, ...dev.user({ watch: ['*'], conversations: [room] }) });

function online(t, user, options) {
  const device = new Device(t, { urls: dev.east, token: user.token, ...options });
  const errors = [];
  return { device, errors, presence: device.presence({ onError: ({ code }) => errors.push(code) }) };
}

/** A user who has joined the conversation. `lists` has each list of typists that the listener got. */
async function inConversation(t, user, options) {
  const { device, presence } = online(t, user, options);
  const lists = [];
  const conversation = presence.conversation(user.room, (typists) => lists.push(typists));
  await until(() => device.heard('subscribed').length > 0, 'the subscription');
  return { device, conversation, lists };
}

test('a friend in another region is seen online, away and offline', async (t) => {
  const friend = member();
  const watcher = online(t, member(), { urls: dev.europe });
  const seen = follow(watcher.presence, friend);
  assert.deepEqual(await seen.reach('offline'), { user_id: friend.id, status: 'offline', last_seen: null });

  const { presence } = online(t, friend);
  await seen.reach('online');
  assert.equal(presence.region, 'us-east');
  presence.setStatus('away');
  await seen.reach('away');
  assert.equal((await watcher.device.statuses([friend.id]))[0].status, 'away');

  presence.close();
  const { last_seen: lastSeen } = await seen.reach('offline');
  assert.ok(Math.abs(Date.parse(lastSeen) - Date.now()) < 60_000, lastSeen);
  assert.deepEqual(seen.statuses(), ['offline', 'online', 'away', 'offline']);
});

test('a user can hide last_seen', async (t) => {
  const friend = member();
  const seen = follow(online(t, member()).presence, friend);
  const { presence } = online(t, friend);
  presence.hideLastSeen(true);
  presence.setStatus('away');
  await seen.reach('away');
  presence.close();
  assert.equal((await seen.reach('offline')).last_seen, null);
});

test('two listeners share one subscription, which ends with the last', async (t) => {
  const friend = member();
  const { device, presence } = online(t, member());
  const first = follow(presence, friend);
  await first.reach('offline');
  const second = follow(presence, friend);
  await second.reach('offline');

  first.unsubscribe();
  online(t, friend);
  await second.reach('online');
  assert.deepEqual(first.statuses(), ['offline']);
  assert.equal(device.sent('unsubscribe_presence').length, 0);
  second.unsubscribe();
  assert.deepEqual([device.sent('subscribe_presence').length, device.sent('unsubscribe_presence').length], [1, 1]);
});

test('a long contact list stays within the limits on requests and messages', async (t) => {
  const { device, presence, errors } = online(t, member());
  await until(() => presence.region);
  const ids = Array.from({ length: 130 }, () => randomUUID());
  const heard = new Set();
  for (const id of ids) presence.subscribe([id], ({ user_id }) => heard.add(user_id));
  assert.deepEqual((await device.statuses(ids)).map(({ user_id }) => user_id), ids);
  await until(() => heard.size === ids.length, 'every status');
  assert.deepEqual([errors, device.sockets.length], [[], 1]);
});

test('a user whom the token does not allow is named in an error, and the others are still heard', async (t) => {
  const [friend, stranger, errors] = [member(), member(), []];
  const device = new Device(t, { urls: dev.east, token: dev.user({ watch: [friend.id] }).token });
  const presence = device.presence({ onError: ({ code, problem }) => errors.push([code, problem.ids]) });
  const [unseen, seen] = [follow(presence, stranger), follow(presence, friend)];
  await seen.reach('offline');
  await until(() => errors.length > 0);
  assert.deepEqual(errors, [['forbidden', [stranger.id]]]);
  assert.deepEqual([unseen.updates, device.sockets.length], [[], 1]);
});

test('a broken socket comes back with its status and subscriptions', async (t) => {
  const [user, friend] = [member(), member()];
  const { device, presence } = online(t, user);
  const [own, seen] = [follow(presence, user), follow(presence, friend)];
  presence.setStatus('away');
  await own.reach('away');

  device.sockets[0].terminate();
  await until(() => device.heard('ready').length === 2, 'a new connection');
  online(t, friend);
  await seen.reach('online');
  await own.reach('away');
  assert.equal(device.sent('set_status').length, 2);
  assert.deepEqual(seen.statuses(), ['offline', 'online']);
});

test('an expiring token is renewed on the same socket', async (t) => {
  const user = member();
  const { device, presence, errors } = online(t, user, { token: ({ refresh }) => user.mint(refresh ? 3600 : 4) });
  await until(() => device.heard('ready').length === 2, 'the renewal');
  await follow(presence, user).reach('online');
  assert.deepEqual([errors, device.sockets.length], [[], 1]);
});

test('a fixed token that is refused is reported, and not sent again', async (t) => {
  const refused = online(t, { token: 'wrong' });
  await until(() => refused.errors.length > 0);
  // By this one's third connection, the first would have made its second.
  const retrying = online(t, { token: () => 'wrong' });
  await until(() => retrying.errors.length >= 3);
  assert.deepEqual([refused.errors, refused.device.sockets.length], [['unauthorized'], 1]);
});

test('keystrokes become one message every 2 s, and a stop follows', async (t) => {
  const user = member();
  const typist = await inConversation(t, user);
  const reader = await inConversation(t, member(user.room), { urls: dev.europe });
  await until(() => {
    typist.conversation.typing();
    return reader.lists.length > 0 && typist.device.sent('typing_start').length >= 2;
  }, 'the typing to be repeated');
  const [first, second] = typist.device.sent('typing_start');
  assert.ok(second.at - first.at > 1_900);

  typist.conversation.stopTyping();
  typist.conversation.stopTyping();
  await until(() => reader.lists.length >= 2);
  assert.deepEqual([reader.lists, typist.lists], [[[user.id], []], []]);
  assert.equal(typist.device.sent('typing_stop').length, 1);
});

test('leaving a conversation stops the typing', async (t) => {
  const user = member();
  const [typist, reader] = [await inConversation(t, user), await inConversation(t, member(user.room))];
  typist.conversation.typing();
  await until(() => reader.lists.length === 1);
  typist.conversation.leave();
  typist.conversation.typing();
  await until(() => reader.lists.length === 2);
  assert.deepEqual(typist.device.sockets[0].sent.slice(-2).map(({ type }) => type), [
    'typing_stop',
    'unsubscribe_conversation',
  ]);
});
