// One node as its users reach it: by socket, by HTTP and through Pusher's packages.

import assert from 'node:assert/strict';
import { createHmac } from 'node:crypto';

import Pusher from 'pusher';

import { PATIENCE } from './checks.js';
import { Socket, Tab, Wire, browserOptions } from './clients.js';

const ENCRYPTION_KEY = Buffer.alloc(32, 7).toString('base64');

export class Node {
  /** `site` has the deployment's `settings`, and an `atStop` that takes what is to be cleaned up. */
  constructor(site, region, url, internalUrl) {
    const { hostname, port } = new URL(url);
    Object.assign(this, { site, region, url, internalUrl, host: hostname, port: Number(port) });
  }

  token(claims, seconds = 3600) {
    const encode = (part) => Buffer.from(JSON.stringify(part)).toString('base64url');
    const exp = Math.ceil(Date.now() / 1000) + seconds;
    const signed = `${encode({ alg: 'HS256', typ: 'JWT' })}.${encode({ exp, ...claims })}`;
    return `${signed}.${createHmac('sha256', this.site.settings.auth.hs256_secret).update(signed).digest('base64url')}`;
  }

  async request(method, path, { token, body, headers, base = this.url } = {}) {
    const answer = await fetch(base + path, {
      method,
      headers: { ...(token && { authorization: `Bearer ${token}` }), ...headers },
      body: body && JSON.stringify(body),
      signal: AbortSignal.timeout(2 * PATIENCE),
    });
    const text = await answer.text();
    const isJson = answer.headers.get('content-type')?.includes('json');
    return { status: answer.status, body: isJson && text ? JSON.parse(text) : text };
  }

  admin(method, path, body) {
    return this.request(method, path, { base: this.internalUrl, token: this.site.settings.secrets.admin_token, body });
  }

  /** The sum of a metric over its labels. */
  async metric(name) {
    const { body } = await this.admin('GET', '/metrics');
    const samples = [...body.matchAll(new RegExp(`^${name}(?:\\{.*\\})? (\\S+)$`, 'gm'))];
    assert.ok(samples.length > 0, `/metrics has no ${name}`);
    return samples.reduce((sum, [, value]) => sum + Number(value), 0);
  }

  async startSession(owner, device) {
    const { status, body } = await this.request('POST', '/sessions', {
      token: this.token({ sub: owner }),
      body: device,
    });
    assert.equal(status, 201, JSON.stringify(body));
    return body;
  }

  /** A socket that has sent nothing but its upgrade request. */
  async open({ token, ...options } = {}) {
    const headers = token ? { authorization: `Bearer ${token}` } : {};
    const socket = new Socket(`ws://${this.host}:${this.port}/ws`, { headers, ...options });
    this.site.atStop(() => socket.drop());
    await socket.opened;
    return socket;
  }

  /** One of a user's devices, ready. */
  async connect(user, claims, options) {
    const socket = await this.open({ token: this.token({ sub: user, ...claims }), ...options });
    await socket.next({ type: 'ready' });
    return socket;
  }

  /** A socket that has had its first update about each of the users. */
  async watcher(...users) {
    const socket = await this.connect(`watcher-${crypto.randomUUID()}`, { watch: users });
    await socket.watch(...users);
    return socket;
  }

  /** A user's entry in `GET /presence`. */
  async presence(user) {
    const token = this.token({ sub: 'reader', watch: ['*'] });
    const { status, body } = await this.request('GET', `/presence?user_ids=${encodeURIComponent(user)}`, { token });
    assert.equal(status, 200, JSON.stringify(body));
    return body.users[0];
  }

  async status(user) {
    return (await this.presence(user)).status;
  }

  /** Returns once a device that closed on this node before the call would have been announced to `observer`. */
  async outlastLinger(observer = this) {
    const witness = `witness-${crypto.randomUUID()}`;
    const [device, watcher] = [await this.connect(witness), await observer.watcher(witness)];
    await watcher.sees(witness, 'online');
    await device.close();
    await watcher.sees(witness, 'offline');
  }

  /** A Pusher app at this node. `credentials` replace the configured ones. */
  app(id = 'main', credentials = {}) {
    return new App(this, id, { ...this.site.settings.apps[id], ...credentials });
  }
}

class App {
  constructor(node, appId, { key, secret }) {
    const { host, port } = node;
    const backend = new Pusher({
      appId,
      key,
      secret,
      host,
      port,
      timeout: PATIENCE,
      encryptionMasterKeyBase64: ENCRYPTION_KEY,
    });
    Object.assign(this, { node, key, backend });
  }

  /** A bare socket that the node may yet refuse. */
  dial({ query = 'protocol=7', path = `/app/${this.key}`, ...options } = {}) {
    const wire = new Wire(`ws://${this.node.host}:${this.node.port}${path}?${query}`, this.backend, options);
    wire.opened.catch(() => {});
    this.node.site.atStop(() => wire.drop());
    return wire;
  }

  wire(options) {
    return this.dial(options).established();
  }

  async subscriber(channel, user) {
    return (await this.wire()).subscribe(channel, user);
  }

  async signedIn(id) {
    const wire = await this.wire();
    wire.send('pusher:signin', this.backend.authenticateUser(wire.id, { id }));
    await wire.next({ event: 'pusher:signin_success' });
    return wire;
  }

  browserOptions(user) {
    return browserOptions(this.node, this.backend, user);
  }

  /** `user` is Pusher's user data: `id`, and optionally `user_info` and `watchlist`. */
  async tab(user, options) {
    const tab = new Tab(this.key, { ...this.browserOptions(user), ...options });
    this.node.site.atStop(() => tab.close());
    await tab.next({ event: 'connected' });
    return tab;
  }

  async get(path, params) {
    return (await this.backend.get({ path, params })).json();
  }

  async count(channel) {
    return (await this.get(`/channels/${channel}`, { info: 'subscription_count' })).subscription_count;
  }

  async users(channel) {
    return (await this.get(`/channels/${channel}/users`)).users.map(({ id }) => id).sort();
  }

  /** All that the HTTP API says of a presence channel. */
  async census(channel) {
    const counts = await this.get(`/channels/${channel}`, { info: 'subscription_count,user_count' });
    return { sockets: counts.subscription_count, members: counts.user_count, users: await this.users(channel) };
  }

  async occupied(filter_by_prefix) {
    return Object.keys((await this.get('/channels', filter_by_prefix && { filter_by_prefix })).channels).sort();
  }
}
