// Users who watch each other's status: node presence.js URL USERS_FILE

import { readFileSync } from 'node:fs';
import { performance } from 'node:perf_hooks';
import process from 'node:process';
import { setTimeout as sleep } from 'node:timers/promises';

import { AT_ONCE, allDelivered, dial, fail, obey, openAll, owed } from './client.js';

// The server merges changes of one user that come faster than about ten a second.
const WAVE_MS = 150;

const [url, usersFile] = process.argv.slice(2);
const users = JSON.parse(readFileSync(usersFile, 'utf8')).map((user) => ({
  ...user,
  status: 'online',
  watchers: 0,
  /** For each user that this one watches, the last status heard. */
  heard: new Map(),
}));
const byId = new Map(users.map((user) => [user.id, user]));

let onDelivery = () => {};

function send(user, message) {
  user.socket.send(JSON.stringify(message));
}

function hear(watcher, { user_id: id, status }) {
  if (!watcher.heard.has(id)) fail(`${watcher.id} heard of ${id} without asking`);
  const subject = byId.get(id);
  const last = watcher.heard.get(id);
  if (status === last) return;
  if (status === subject.status) {
    watcher.heard.set(id, status);
    owed.count -= 1;
    onDelivery(subject);
  } else if (last !== null) {
    fail(`${watcher.id} heard that ${id} is ${status}, who is ${subject.status}`);
  }
}

function open(user) {
  return new Promise((resolve) => {
    user.socket = dial(url, user.id, (message) => {
      if (message.type === 'presence_update') hear(user, message);
      else if (message.type === 'ready') resolve();
      else if (message.type === 'error') fail(`${user.id} was told ${JSON.stringify(message)}`);
    });
    user.socket.on('open', () => send(user, { type: 'auth', token: user.token }));
  });
}

function watch(watcher, subjects) {
  for (const subject of subjects) {
    watcher.heard.set(subject.id, null);
    subject.watchers += 1;
    owed.count += 1;
  }
  send(watcher, { type: 'subscribe_presence', user_ids: subjects.map((subject) => subject.id) });
}

function toggle(user) {
  user.status = user.status === 'online' ? 'away' : 'online';
  owed.count += user.watchers;
  send(user, { type: 'set_status', status: user.status });
}

let turn = 0;

await obey({
  /** Opens every socket, and has each watch the next user. */
  async connect() {
    await openAll(users, open);
    for (const [index, user] of users.entries()) {
      watch(user, [users[(index + 1) % users.length]]);
      if (owed.count >= AT_ONCE) await allDelivered();
    }
    await allDelivered();
    return users.length;
  },

  /** Changes statuses at a fixed rate. Returns each one's milliseconds from being due to being heard. */
  async change({ rate, seconds }) {
    const took = [];
    const began = performance.now();
    onDelivery = (subject) => took.push(performance.now() - subject.due);
    for (let number = 0; number < rate * seconds; number += 1) {
      const user = users[turn++ % users.length];
      user.due = began + (number * 1000) / rate;
      while (performance.now() < user.due) await sleep(1);
      toggle(user);
    }
    await allDelivered();
    onDelivery = () => {};
    return took;
  },

  /** Gives the first users an audience. */
  async gather({ speakers, watchers }) {
    for (const watcher of users.slice(speakers, speakers + watchers)) {
      watch(watcher, users.slice(0, speakers));
      await allDelivered();
    }
    return watchers;
  },

  /** Has them change in waves, each after the last has reached everyone. Returns the number of deliveries. */
  async broadcast({ speakers, seconds }) {
    let delivered = 0;
    const until = performance.now() + seconds * 1000;
    while (performance.now() < until) {
      users.slice(0, speakers).forEach(toggle);
      delivered += owed.count;
      await Promise.all([allDelivered(), sleep(WAVE_MS)]);
    }
    return delivered;
  },
});
