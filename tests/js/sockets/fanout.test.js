import assert from 'node:assert/strict';
import { describe, test } from 'node:test';

import { deployForSuite, range, unique } from './harness.js';

describe('the cost of a status change', () => {
  let source, crowded, sparse, idle;
  const settings = { sockets: { messages_per_second: 1000 } };
  deployForSuite(
    { regions: { east: 4 }, tapped: true, settings },
    ({ nodes }) => ([source, crowded, sparse, idle] = nodes),
  );

  const watchers = async (node, user, count) => {
    const sockets = [];
    while (sockets.length < count) sockets.push(...(await Promise.all(range(50).map(() => node.watcher(user)))));
    return sockets;
  };

  /** Returns a function that counts how often Redis has named the user to this node from now on. */
  function mentions(node, user) {
    let traffic = '';
    node.registryLink.onReply = (chunk) => (traffic += chunk.toString('latin1'));
    return () => traffic.split(user).length - 1;
  }

  test('a change is sent once to each node that has watchers, however many, and to no other', async () => {
    const user = unique('ada');
    const device = await source.connect(user);
    const sockets = [...(await watchers(crowded, user, 50)), await sparse.watcher(user)];
    await Promise.all(sockets.map((socket) => socket.sees(user, 'online')));
    const delivered = await crowded.metric('homeward_socket_deliveries_total');
    const [toCrowded, toSparse, toIdle] = [crowded, sparse, idle].map((node) => mentions(node, user));
    device.send('set_status', { status: 'away' });
    await Promise.all(sockets.map((socket) => socket.sees(user, 'away')));
    assert.ok(toSparse() > 0);
    assert.deepEqual([toCrowded(), toIdle()], [toSparse(), 0]);
    assert.equal((await crowded.metric('homeward_socket_deliveries_total')) - delivered, 50);
  });

  test('updates about a user with very many watchers are merged, and the last state arrives', async () => {
    const [user, changes] = [unique('star'), 41];
    const [device, witness] = [await source.connect(user), await sparse.watcher(user)];
    const fans = await watchers(crowded, user, 1100);
    for (const change of range(changes)) {
      const status = change % 2 ? 'online' : 'away';
      device.send('set_status', { status });
      await witness.sees(user, status);
    }
    await device.close();
    await witness.sees(user, 'offline');
    for (const fan of fans) await fan.sees(user, 'offline');
    const most = Math.max(...fans.map((fan) => fan.updates(user).length));
    assert.ok(most < witness.updates(user).length, `${most} updates for ${changes} changes`);
  });
});
