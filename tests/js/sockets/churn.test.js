import { test } from 'node:test';

import { WATCHFUL, deployFor, eventually, range, seeded } from './harness.js';

const CHANNELS = ['news', 'private-orders', 'presence-red', 'presence-blue'];
const USERS = range(8).map((index) => `user-${index}`);
const ROUNDS = 3;
const STEPS = 120;
const SETTLE_MS = 30_000;

const LAYOUTS = {
  'two regions': { regions: { east: 2, west: 2 } },
  'a Redis Cluster': { regions: { east: 3 }, cluster: true },
};

/** Visitors who come, go and subscribe at random, each with a Pusher socket and a device. */
class Crowd {
  visitors = [];

  constructor(nodes, pick) {
    Object.assign(this, { nodes, pick });
  }

  async step() {
    const [visitor, channel] = [this.pick([...this.visitors, undefined]), this.pick(CHANNELS)];
    const move = this.pick(['arrive', 'arrive', 'subscribe', 'subscribe', 'subscribe', 'unsubscribe', 'close', 'drop']);
    if (!visitor || move === 'arrive') {
      const [node, user] = [this.pick(this.nodes.filter(({ child }) => child.running)), this.pick(USERS)];
      const [wire, device] = await Promise.all([node.app().wire(), node.connect(user)]);
      this.visitors.push({ node, user, wire, device, channels: new Set() });
    } else if (move === 'subscribe') {
      visitor.wire.ask(channel, visitor.user);
      visitor.channels.add(channel);
    } else if (move === 'unsubscribe') {
      visitor.wire.send('pusher:unsubscribe', { channel });
      visitor.channels.delete(channel);
    } else {
      await this.dismiss((other) => other === visitor, move);
    }
  }

  dismiss(chosen, how) {
    const leaving = this.visitors.filter(chosen);
    this.visitors = this.visitors.filter((visitor) => !chosen(visitor));
    return Promise.all(leaving.flatMap(({ wire, device }) => [wire[how](), device[how]()]));
  }

  /** Waits until every node and every member knows exactly who is there. */
  async isCounted() {
    for (const channel of CHANNELS) {
      const inside = this.visitors.filter(({ channels }) => channels.has(channel));
      const users = [...new Set(inside.map(({ user }) => user))].sort();
      for (const node of this.nodes) await eventually(() => node.app().count(channel), inside.length, SETTLE_MS);
      if (!channel.startsWith('presence-')) continue;
      const census = { sockets: inside.length, members: users.length, users };
      for (const node of this.nodes) await eventually(() => node.app().census(channel), census, SETTLE_MS);
      for (const { wire } of inside) await eventually(() => wire.members(channel), users, SETTLE_MS);
    }
    const statuses = USERS.map((id) => (this.visitors.some(({ user }) => user === id) ? 'online' : 'offline'));
    for (const node of this.nodes) {
      await eventually(() => Promise.all(USERS.map((user) => node.status(user))), statuses, SETTLE_MS);
    }
  }
}

for (const [shape, layout] of Object.entries(LAYOUTS)) {
  test(`after churn with crashes on ${shape}, counts equal the open sockets, and end at zero`, async (t) => {
    const seed = Number(process.env.SEED ?? 1 + (Date.now() % 1_000_000));
    t.diagnostic(`repeat with SEED=${seed}`);
    const settings = { ...WATCHFUL, presence: { ...WATCHFUL.presence, max_devices: 200 } };
    const { nodes } = await deployFor(t, { ...layout, settings });
    const crowd = new Crowd(nodes, seeded(seed));
    for (let round = 0; round < ROUNDS; round++) {
      const victim = crowd.pick(nodes);
      for (let step = 0; step < STEPS; step++) {
        await crowd.step();
        if (step !== STEPS / 2) continue;
        await victim.kill();
        await crowd.dismiss(({ node }) => node === victim, 'drop');
      }
      await victim.start();
    }
    await crowd.isCounted();
    await crowd.dismiss(() => true, 'drop');
    await crowd.isCounted();
    for (const node of nodes) {
      await eventually(() => node.app().occupied(), []);
      await eventually(() => node.metric('homeward_sockets'), 0);
    }
  });
}
