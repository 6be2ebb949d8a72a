import assert from 'node:assert/strict';
import { createHmac } from 'node:crypto';
import { describe, test } from 'node:test';

import { deployForSuite, startReceiver, unique } from './harness.js';

const settings = { auth: { leeway: '0s' }, sockets: { auth_timeout: '3s' } };
const askFor = (node, users, claims) =>
  node.request('GET', `/presence?user_ids=${users}`, { token: node.token(claims) });

describe('what a token allows', { concurrency: true }, () => {
  let node;
  deployForSuite({ settings }, ({ nodes }) => ([node] = nodes));

  test('a token may come in the header or in the first message', async () => {
    const user_id = unique('ada');
    const token = node.token({ sub: user_id });
    const [byHeader, byMessage] = [await node.open({ token }), await node.open()];
    byMessage.send('auth', { token });
    for (const socket of [byHeader, byMessage]) {
      assert.deepEqual(await socket.next({}), { type: 'ready', user_id, region: 'east' });
    }
  });

  test("a ping is answered with its own time and the server's", async () => {
    const [socket, began] = [await node.connect(unique('ada')), Date.now()];
    const { server_ts } = await socket.roundTrip();
    assert.ok(server_ts >= began && server_ts <= Date.now(), `server_ts ${server_ts} is in milliseconds`);
  });

  const badTokens = {
    'is damaged': (sub) => node.token({ sub }).slice(0, -4),
    'has expired': (sub) => node.token({ sub }, -60),
    'names no user': () => node.token({}),
  };
  for (const [flaw, mint] of Object.entries(badTokens)) {
    test(`a token that ${flaw} closes the socket`, async () => {
      const [user, socket] = [unique('ada'), await node.open()];
      assert.equal(await socket.refusal('auth', { token: mint(user) }), 'unauthorized');
      assert.equal(await socket.closed(), 4401);
      assert.equal(await node.status(user), 'offline');
    });
  }

  test('a socket without a token learns nothing, and is closed', async () => {
    const socket = await node.open();
    assert.equal(await socket.refusal('subscribe_presence', { user_ids: ['ada'] }), 'unauthorized');
    assert.equal(await socket.refusal('subscribe_conversation', { conversation_id: 'room' }), 'unauthorized');
    assert.equal(await socket.closed(), 4401);
    assert.ok(socket.messages.every(({ type }) => type === 'error'));
  });

  test('a watcher hears nothing of a user whom its token does not name', async () => {
    const [friend, stranger] = [unique('friend'), unique('stranger')];
    const socket = await node.connect(unique('ada'), { watch: [friend] });
    assert.equal(await socket.refusal('subscribe_presence', { user_ids: [friend, stranger] }), 'forbidden');
    await socket.watch(friend);
    await node.connect(stranger);
    await node.connect(friend);
    await socket.sees(friend, 'online');
    assert.deepEqual(socket.updates(stranger), []);
  });

  test('a user may always watch itself, and a wildcard allows anyone', async () => {
    const user = unique('ada');
    const [own, staff] = [await node.connect(user), await node.connect(unique('staff'), { watch: ['*'] })];
    for (const socket of [own, staff]) {
      await socket.watch(user);
      await socket.sees(user, 'online');
    }
  });

  test('GET /presence needs a token that allows every user asked for', async () => {
    const claims = { sub: 'ada', watch: ['bob'] };
    assert.equal((await node.request('GET', '/presence?user_ids=bob')).status, 401);
    assert.equal((await askFor(node, 'ada,bob', claims)).status, 200);
    const { status, body } = await askFor(node, 'bob,cy', claims);
    assert.deepEqual([status, body.code, body.users], [403, 'forbidden', undefined]);
    assert.equal((await node.request('GET', '/presence', { token: node.token(claims) })).status, 400);
  });

  test('an outsider neither hears typing nor makes any', async () => {
    const conversation_id = unique('room');
    const member = async (user) =>
      (await node.connect(user, { conversations: [conversation_id] })).join(conversation_id);
    const user_id = unique('ada');
    const [writer, reader] = [await member(user_id), await member(unique('bob'))];
    const outsider = await node.connect(unique('eve'), { watch: ['*'] });
    for (const type of ['subscribe_conversation', 'typing_start']) {
      assert.equal(await outsider.refusal(type, { conversation_id }), 'forbidden');
    }
    writer.send('typing_start', { conversation_id });
    assert.equal((await reader.next({ type: 'typing_start' })).user_id, user_id);
    await outsider.roundTrip();
    assert.deepEqual(outsider.all({ type: 'typing_start' }), []);
  });

  test('a socket whose token expires is asked for a new one, then closed', async () => {
    const socket = await node.open({ token: node.token({ sub: unique('ada') }, 3) });
    await socket.next({ type: 'ready' });
    await socket.next({ type: 'error', code: 'token_expired' });
    assert.equal(await socket.closed(), 4401);
  });

  test('a new token keeps the socket and its subscriptions', async () => {
    const claims = { sub: unique('ada'), watch: [unique('bob')] };
    const [friend] = claims.watch;
    const socket = await node.open({ token: node.token(claims, 3) });
    await socket.next({ type: 'ready' });
    await socket.watch(friend);
    await socket.next({ type: 'error', code: 'token_expired' });
    socket.send('auth', { token: node.token(claims) });
    await socket.next({ type: 'ready' });
    assert.equal(await (await node.open()).closed(), 4401);
    await node.connect(friend);
    await socket.sees(friend, 'online');
  });

  test('a new token that allows less ends the subscriptions that it does not allow', async () => {
    const [user, kept, lost, conversation_id] = ['ada', 'kept', 'lost', 'room'].map(unique);
    const conversations = [conversation_id];
    const socket = await (await node.connect(user, { watch: [kept, lost], conversations })).join(conversation_id);
    await socket.watch(kept, lost);
    socket.send('auth', { token: node.token({ sub: user, watch: [kept] }) });
    await socket.next({ type: 'ready' });
    await socket.roundTrip();
    const writer = await (await node.connect(lost, { conversations })).join(conversation_id);
    writer.send('typing_start', { conversation_id });
    await writer.roundTrip();
    await node.connect(kept);
    await socket.sees(kept, 'online');
    assert.deepEqual(socket.statuses(lost), ['offline']);
    assert.deepEqual(socket.all({ type: 'typing_start' }), []);
  });

  test('a socket cannot change its user', async () => {
    const [socket, other] = [await node.connect(unique('ada')), unique('bob')];
    assert.equal(await socket.refusal('auth', { token: node.token({ sub: other }) }), 'unauthorized');
    assert.equal(await node.status(other), 'offline');
  });
});

describe('what the authorization callback allows', { concurrency: true }, () => {
  let node, backend;
  const key = Buffer.alloc(32, 9);
  const decide = ({ body: { user_id, ids } }) =>
    user_id.startsWith('unlucky') ? { status: 500 } : { body: { allowed: ids.filter((id) => id.startsWith('open')) } };
  const options = async () => {
    backend = await startReceiver(decide);
    return { settings: { sockets: { authorize_url: backend.url, authorize_secret: `whsec_${key.toString('base64')}` } } };
  };
  deployForSuite(options, ({ nodes }) => ([node] = nodes));
  const askedBy = (user) => backend.requests.map(({ body }) => body).filter(({ user_id }) => user_id === user);

  test('the backend is asked about users and conversations, and its yes is enough', async () => {
    const [user_id, friend, room] = ['ada', 'open', 'open'].map(unique);
    const socket = await node.connect(user_id);
    await socket.watch(friend);
    await socket.join(room);
    assert.deepEqual(askedBy(user_id), [
      { user_id, kind: 'presence', ids: [friend] },
      { user_id, kind: 'conversation', ids: [room] },
    ]);
    assert.equal((await askFor(node, friend, { sub: user_id })).status, 200);
  });

  test('its calls are signed as Standard Webhooks are', async () => {
    const user = unique('ada');
    await (await node.connect(user)).watch(unique('open'));
    const { headers, rawBody } = backend.requests.find(({ body }) => body.user_id === user);
    const signed = `${headers['webhook-id']}.${headers['webhook-timestamp']}.${rawBody}`;
    assert.equal(headers['webhook-signature'], `v1,${createHmac('sha256', key).update(signed).digest('base64')}`);
  });

  test("the backend's no keeps a user and a conversation hidden", async () => {
    const [user, friend, stranger] = ['ada', 'open', 'closed'].map(unique);
    const socket = await node.connect(user);
    assert.equal(await socket.refusal('subscribe_presence', { user_ids: [friend, stranger] }), 'forbidden');
    assert.equal(await socket.refusal('subscribe_conversation', { conversation_id: unique('closed') }), 'forbidden');
    await socket.watch(friend);
    await node.connect(stranger);
    await node.connect(friend);
    await socket.sees(friend, 'online');
    assert.deepEqual(socket.updates(stranger), []);
    assert.equal((await askFor(node, [friend, stranger], { sub: user })).status, 403);
  });

  test('a backend that fails allows nothing', async () => {
    const [user, friend] = ['unlucky', 'open'].map(unique);
    const socket = await node.connect(user);
    assert.equal(await socket.refusal('subscribe_presence', { user_ids: [friend] }), 'unavailable');
    assert.deepEqual(socket.updates(friend), []);
    assert.equal((await askFor(node, friend, { sub: user })).status, 503);
  });
});
