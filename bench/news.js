// Times how long news takes to reach a socket or a count in another region of `homeward dev`.

import { once } from 'node:events';
import Pusher from 'pusher';
import WebSocket from 'ws';
import { startDev } from '../tests/js/support/dev.js';

const ROUNDS = 30;
const APP = { appId: 'my-app', key: 'my-app-key', secret: 'the-secret-of-this-benchmark' };

const dev = await startDev({ env: { HOMEWARD__APPS__MY_APP__SECRET: APP.secret } });
const [home, abroad] = [dev.regions['us-east'].url, dev.regions['eu-west'].url];

/** @param {WebSocket} socket @returns {Promise<Record<string, string>>} */
async function next(socket) {
  return JSON.parse((await once(socket, 'message', { signal: AbortSignal.timeout(10_000) }))[0]);
}

/** @param {string} device @returns {Promise<Record<string, string>>} */
async function start(device) {
  const headers = { authorization: `Bearer ${dev.token}` };
  return (await fetch(`${home}/sessions`, { method: 'POST', headers, body: `{"device_id":"${device}"}` })).json();
}

/** From sending the start that evicts a session until its watcher abroad hears. @param {number} round */
async function ending(round) {
  const { session_id } = await start(`watched-${round}`);
  await start(`other-${round}`);
  const socket = new WebSocket(`${abroad.replace('http', 'ws')}/ws`);
  await once(socket, 'open');
  socket.send(JSON.stringify({ type: 'watch_session', session_id }));
  await next(socket);
  const began = performance.now();
  const [notice] = await Promise.all([next(socket), start(`evicting-${round}`)]);
  if (notice.code !== 'evicted') throw new Error(`the watcher heard ${JSON.stringify(notice)}`);
  socket.terminate();
  return performance.now() - began;
}

/** From subscribing at home until the channel reads as occupied abroad. @param {number} round */
async function count(round) {
  const { hostname, port } = new URL(abroad);
  const [backend, channel] = [new Pusher({ ...APP, host: hostname, port }), `channel-${round}`];
  const socket = new WebSocket(`${home.replace('http', 'ws')}/app/${APP.key}`);
  await next(socket);
  const began = performance.now();
  socket.send(JSON.stringify({ event: 'pusher:subscribe', data: { channel } }));
  while (!(await (await backend.get({ path: `/channels/${channel}` })).json()).occupied) {
    if (performance.now() - began > 10_000) throw new Error(`${channel} was never counted abroad`);
  }
  socket.terminate();
  return performance.now() - began;
}

try {
  for (const work of [ending, count]) {
    const times = [];
    for (let round = 0; round < ROUNDS; round++) times.push(await work(round));
    times.sort((a, b) => a - b);
    console.log(`${work.name}: median ${times[ROUNDS / 2].toFixed(0)} ms, slowest ${times[ROUNDS - 1].toFixed(0)} ms`);
  }
} finally {
  await dev.stop();
}
