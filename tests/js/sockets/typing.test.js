import assert from 'node:assert/strict';
import { describe, test } from 'node:test';

import { SHAPES, deployForSuite, unique, until } from './harness.js';

for (const [shape, layout] of Object.entries(SHAPES)) {
  describe(`typing on ${shape}`, { concurrency: true }, () => {
    let here, there;
    deployForSuite(layout, ({ nodes }) => ([here, there] = nodes));

    const member = async (node, user, room) => (await node.connect(user, { conversations: [room] })).join(room);

    /** A writer on one node and a reader on the other, with the messages that pass between them. */
    async function conversation() {
      const [conversation_id, user_id] = [unique('room'), unique('ada')];
      const reader = await member(there, unique('bob'), conversation_id);
      const writer = await member(here, user_id, conversation_id);
      const [start, stop] = ['typing_start', 'typing_stop'].map((type) => ({ type, conversation_id, user_id }));
      return { room: { conversation_id }, writer, reader, start, stop };
    }

    test("typing reaches the other members, and none of the writer's own devices", async () => {
      const { room, writer, reader, start, stop } = await conversation();
      const otherDevice = await member(there, start.user_id, room.conversation_id);
      const neighbour = await member(here, unique('cy'), room.conversation_id);
      const outsider = await member(there, unique('dee'), unique('room'));
      writer.send('typing_start', room);
      assert.deepEqual(await reader.next(start), start);
      await neighbour.next(start);
      writer.send('typing_stop', room);
      assert.deepEqual(await reader.next(stop), stop);
      for (const socket of [writer, otherDevice, outsider]) {
        await socket.roundTrip();
        assert.deepEqual(
          socket.all(room).filter(({ type }) => type !== 'subscribed'),
          [],
        );
      }
    });

    test('typing stops by itself after five seconds', async () => {
      const { room, writer, reader, start, stop } = await conversation();
      const began = Date.now();
      writer.send('typing_start', room);
      await reader.next(start);
      await reader.next(stop);
      assert.ok(Date.now() - began >= 4900, `it stopped after ${Date.now() - began} ms`);
    });

    test("typing stops when the writer's socket drops", async () => {
      const { room, writer, reader, start, stop } = await conversation();
      writer.send('typing_start', room);
      await reader.next(start);
      writer.drop();
      await reader.next(stop);
    });

    test("a user's typing is passed on at most twice a second, from however many sockets in a region", async () => {
      const { room, writer, reader, start, stop } = await conversation();
      const devices = [writer, await member(here, start.user_id, room.conversation_id)];
      const began = Date.now();
      const keys = setInterval(() => devices.forEach((device) => device.send('typing_start', room)), 40);
      await until(() => reader.all(start).length >= 5, 'five notices', 15_000).finally(() => clearInterval(keys));
      const [heard, elapsed] = [reader.all(start).length, Date.now() - began];
      assert.ok(heard <= 1 + Math.ceil(elapsed / 500), `${heard} notices in ${elapsed} ms`);
      assert.ok(elapsed >= 1900, `five notices in ${elapsed} ms`);
      assert.deepEqual(reader.all(stop), []);
    });

    test('stopping and starting again does not get round the rate', async () => {
      const { room, writer, reader, start, stop } = await conversation();
      const began = Date.now();
      for (let round = 0; round < 20; round++)
        ['typing_start', 'typing_stop'].forEach((type) => writer.send(type, room));
      await Promise.all([writer.roundTrip(), reader.next(stop)]);
      await reader.roundTrip();
      const most = 1 + Math.ceil((Date.now() - began) / 500);
      for (const notice of [start, stop]) assert.ok(reader.all(notice).length <= most, notice.type);
    });

    test('a member who unsubscribes hears no more typing', async () => {
      const { room, writer, reader, start } = await conversation();
      const leaver = await member(there, unique('cy'), room.conversation_id);
      leaver.send('unsubscribe_conversation', room);
      await leaver.roundTrip();
      writer.send('typing_start', room);
      await reader.next(start);
      await leaver.roundTrip();
      assert.deepEqual(leaver.all(start), []);
    });
  });
}
