import assert from 'node:assert/strict';
import { createHmac } from 'node:crypto';
import { test } from 'node:test';

import { WATCHFUL, deployFor, eventually, startReceiver } from './harness.js';

const SECRET = 'the-secret-of-the-events-webhook-0';

test('each status change reaches an events webhook once, from whichever node and region', async (t) => {
  const receiver = await startReceiver();
  const settings = { ...WATCHFUL, events: { webhooks: { audit: { url: receiver.url, secret: SECRET } } } };
  const { nodes } = await deployFor(t, { regions: { east: 2, west: 1 }, settings });
  const [first, second, remote] = nodes;
  const changes = () => receiver.requests.filter(({ body }) => body.type === 'presence.changed');
  const statuses = (user) =>
    changes()
      .map(({ body }) => body.data)
      .filter(({ user_id }) => user_id === user)
      .map(({ status }) => status);
  const expected = [];
  const changesTo = async (status) => {
    expected.push(status);
    await eventually(() => statuses('ada'), expected);
    for (const node of nodes) await eventually(() => node.status('ada'), status);
  };

  const phone = await first.connect('ada');
  await changesTo('online');
  phone.send('set_status', { status: 'away' });
  await changesTo('away');
  const laptop = await remote.connect('ada');
  await changesTo('online');
  await phone.close();
  await first.outlastLinger(remote);
  await laptop.close();
  await changesTo('offline');
  await second.connect('ada');
  await changesTo('online');
  await second.kill();
  nodes.splice(1, 1);
  await changesTo('offline');

  for (const node of nodes) await node.outlastLinger();
  assert.deepEqual(statuses('ada'), expected);
  assert.equal(new Set(changes().map(({ body }) => body.id)).size, changes().length);
  for (const { headers, rawBody } of changes()) {
    const signed = `${headers['webhook-id']}.${headers['webhook-timestamp']}.${rawBody}`;
    assert.equal(headers['webhook-signature'], `v1,${createHmac('sha256', SECRET).update(signed).digest('base64')}`);
  }
});
