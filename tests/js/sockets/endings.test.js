import assert from 'node:assert/strict';
import { describe, test } from 'node:test';

import { SHAPES, deployForSuite, unique } from './harness.js';

const TV = { device_id: 'tv', device_type: 'tv', device_name: 'Living room' };
const PHONE = { device_id: 'phone', device_type: 'phone', device_name: "Ada's phone" };
const BY_PHONE = { device_type: 'phone', device_name: "Ada's phone" };

const settings = { sockets: { auth_timeout: '2s' }, policies: { brief: { heartbeat: '1s', ttl: '3s' } } };
const logOut = (node, { session_id }) =>
  node.request('DELETE', '/sessions/current', { headers: { 'homeward-session': session_id } });

for (const [shape, layout] of Object.entries(SHAPES)) {
  describe(`ending notices on ${shape}`, { concurrency: true }, () => {
    let home, away;
    deployForSuite({ ...layout, settings }, ({ nodes }) => ([home, away] = nodes));

    async function watched(device = TV) {
      const owner = unique('owner');
      const session = await home.startSession(owner, device);
      const socket = await (await away.open()).watchSession(session);
      return { owner, session, socket, ended: { type: 'session_ended', handle: session.handle } };
    }

    test('an evicted device hears who took its slot, wherever it is connected', async () => {
      const { owner, session, socket, ended } = await watched();
      const atHome = await (await home.connect(owner)).watchSession(session);
      await away.startSession(owner, PHONE);
      for (const notice of await Promise.all([socket.next(ended), atHome.next(ended)])) {
        assert.deepEqual(notice, { ...ended, code: 'evicted', by: BY_PHONE });
      }
      await atHome.roundTrip();
      assert.equal(atHome.all(ended).length, 1);
    });

    const causes = {
      logout: ({ session }) => logOut(home, session),
      revoked: ({ owner }) => home.request('DELETE', '/sessions', { token: home.token({ sub: owner }) }),
      replaced: ({ owner }) => home.request('POST', '/sessions', { token: home.token({ sub: owner }), body: TV }),
    };
    for (const [code, end] of Object.entries(causes)) {
      test(`a watcher hears that its session ended as ${code}`, async () => {
        const watching = await watched();
        await end(watching);
        assert.equal((await watching.socket.next(watching.ended)).code, code);
      });
    }

    test('a watcher hears that its session expired, since a socket is no heartbeat', async () => {
      const { socket, ended } = await watched({ ...TV, policy: 'brief' });
      assert.equal((await socket.next(ended)).code, 'expired');
    });

    test('watching a session that has ended is answered with its ending', async () => {
      const owner = unique('owner');
      const { session_id, handle } = await home.startSession(owner, TV);
      await home.startSession(owner, PHONE);
      const socket = await away.open();
      socket.send('watch_session', { session_id });
      assert.deepEqual(await socket.next({}), { type: 'session_ended', handle, code: 'evicted', by: BY_PHONE });
    });

    test('an ending that races with the watch is never missed', async () => {
      for (let round = 0; round < 10; round++) {
        const session = await home.startSession(unique('owner'), TV);
        const socket = await away.open();
        const ending = logOut(home, session);
        setTimeout(() => socket.send('watch_session', { session_id: session.session_id }), round);
        await ending;
        await socket.next({ type: 'session_ended', code: 'logout' });
      }
    });

    test('a socket with no token stays open while its session lives, and hears of no other', async () => {
      const { session, socket, ended } = await watched();
      const other = await watched();
      await logOut(home, other.session);
      assert.equal(await (await away.open()).closed(), 4401);
      await socket.roundTrip();
      assert.deepEqual(socket.all({ type: 'session_ended' }), []);
      assert.equal(await socket.refusal('subscribe_presence', { user_ids: ['ada'] }), 'unauthorized');
      await logOut(home, session);
      await socket.next(ended);
    });

    test('a handle or a damaged ID is an unknown session', async () => {
      const { session_id, handle } = await home.startSession(unique('owner'), TV);
      const socket = await away.connect(unique('ada'));
      for (const wrong of [handle, session_id.slice(0, -4), 'nonsense']) {
        assert.equal(await socket.refusal('watch_session', { session_id: wrong }), 'unknown_session');
      }
    });
  });
}
