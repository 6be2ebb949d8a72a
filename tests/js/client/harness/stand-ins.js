// Small servers that answer as Homeward's regions do, and fail as a test tells them to.

import { once } from 'node:events';
import { readFile } from 'node:fs/promises';
import { createServer } from 'node:http';

import { WebSocketServer } from 'ws';

import { until } from '../../support/wait.js';
import { Device, memoryStore } from './device.js';

export const CASES = JSON.parse(await readFile(new URL('../../../clients/cases.json', import.meta.url), 'utf8'));

const LATE_MS = 1_500;
/** Passes for the answer of a start, and of any other call. */
const SUCCESS = { session_id: 'id', handle: 'handle', heartbeat_seconds: 3600 };

/** The `servers` of the cases, until the test `t` ends. */
export async function standIns(t) {
  const [servers, requests] = [{}, []];
  for (const [name, region] of Object.entries(CASES.servers)) servers[name] = new StandIn(name, region, requests);
  await Promise.all(Object.values(servers).map((server) => server.listen(t)));
  const listed = Object.values(servers).filter(({ name }) => name !== 'geo');
  for (const server of Object.values(servers)) server.list = listed.map(({ region, url }) => ({ name: region, url }));

  let skippedMs = 0;
  const now = performance.now.bind(performance);
  t.mock.method(performance, 'now', () => now() + skippedMs);

  return {
    ...servers,
    /** `{ server, path, headers }` of all that has arrived, in order. */
    requests,
    /** The servers that have been asked for `path`. */
    asked: (path) => requests.filter((request) => request.path === path).map(({ server }) => server),
    set: (modes) => Object.entries(modes).forEach(([name, mode]) => (servers[name].mode = mode)),
    /** Moves the client's clock, but not its timers. */
    skip: (ms) => (skippedMs += ms),
    /** A client whose calls are one round each. `listed()` waits until it has the list. */
    device({ urls = ['geo'], storage = memoryStore(), ...options } = {}) {
      const settings = { urls: urls.map((name) => servers[name].url), token: 'jwt', push: false, retryForMs: 0 };
      const device = new Device(t, { ...settings, storage, ...options });
      const isListed = () => [...storage.items.keys()].some((key) => key.startsWith('homeward:regions:'));
      return Object.assign(device, { listed: () => until(isListed, 'the list') });
    },
  };
}

class StandIn {
  #requests;
  /** One of the cases' modes, or an answer as `{ status, headers, body }`. */
  mode = 'answer';
  /** The regions, or an answer. */
  list = [];
  /** The open sockets. */
  sockets = new Set();

  constructor(name, region, requests) {
    this.name = name;
    this.region = region;
    this.#requests = requests;
  }

  async listen(t) {
    const sockets = new WebSocketServer({ noServer: true });
    const server = createServer((request, response) => this.#serve(request, response));
    const connections = new Set();
    server.on('connection', (connection) => connections.add(connection));
    server.on('upgrade', (request, connection, head) => {
      this.#record(request);
      connection.on('error', () => {});
      if (this.mode === 'reset') connection.destroy();
      else if (this.mode !== 'hang') sockets.handleUpgrade(request, connection, head, (ws) => this.#converse(ws));
    });
    await once(server.listen(0, '127.0.0.1'), 'listening');
    this.url = `http://127.0.0.1:${server.address().port}`;
    t.after(() => {
      server.close();
      for (const connection of connections) connection.destroy();
    });
  }

  /** An answer of Homeward's. */
  answer(status, body, headers) {
    return { status, headers: { 'Homeward-Region': this.region, ...headers }, body: JSON.stringify(body) };
  }

  #record({ url, headers }) {
    const path = url.split('?')[0];
    this.#requests.push({ server: this.name, path, headers });
    return path;
  }

  #serve(request, response) {
    const path = this.#record(request);
    const send = ({ status, headers, body }) => response.writeHead(status, headers).end(body);
    const list = Array.isArray(this.list) ? this.answer(200, { regions: this.list }) : this.list;
    const usual = path === '/regions' ? list : this.answer(200, { ...SUCCESS, server: this.name });
    const { mode } = this;
    if (typeof mode === 'object') send(mode);
    else if (mode === 'answer') send(usual);
    else if (mode === 'hide') send({ ...usual, headers: {} });
    else if (mode === 'late') setTimeout(send, LATE_MS, usual);
    else if (mode === 'reset') request.socket.destroy();
    else if (mode !== 'hang') {
      const [, seconds] = mode.match(/^503 for (\d+) s$/);
      send(this.answer(503, { code: 'unavailable', cause: 'home_unreachable' }, { 'Retry-After': seconds }));
    }
  }

  /** Sockets have the further modes `mute`, which connects and says nothing, and `unavailable`. */
  #converse(socket) {
    this.sockets.add(socket);
    socket.on('close', () => this.sockets.delete(socket));
    socket.on('message', (text) => {
      const answers = { auth: { type: 'ready', region: this.region }, watch_session: { type: 'watching' } };
      const usual = answers[JSON.parse(text).type] ?? { type: 'pong' };
      const send = (message) => socket.send(JSON.stringify(message));
      if (this.mode === 'answer') send(usual);
      else if (this.mode === 'late') setTimeout(send, LATE_MS, usual);
      else if (this.mode === 'unavailable') send({ type: 'error', code: 'unavailable' });
    });
  }
}
