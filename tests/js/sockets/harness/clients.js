// Clients that remember what they heard: Homeward's protocol and Pusher's on bare sockets, and pusher-js.

import { once } from 'node:events';
import { inspect, isDeepStrictEqual } from 'node:util';

import PusherJs from 'pusher-js';
import WebSocket from 'ws';

import { until } from '../../support/wait.js';
import { PATIENCE, eventually } from './checks.js';

const fits = (pattern) => (message) =>
  Object.entries(pattern).every(([field, value]) => isDeepStrictEqual(message[field], value));

class Inbox {
  messages = [];
  #taken = new Set();
  #waiting = new Set();

  hear(message) {
    this.messages.push(message);
    for (const look of this.#waiting) look();
  }

  /** Every message so far that has the pattern's fields. */
  all(pattern) {
    return this.messages.filter(fits(pattern));
  }

  /** Waits for the first such message that no earlier call has returned. */
  next(pattern, ms = PATIENCE) {
    return new Promise((resolve, reject) => {
      const timer = setTimeout(() => {
        this.#waiting.delete(look);
        const heard = inspect(this.messages.slice(-8), { depth: 4, maxStringLength: 200 });
        reject(new Error(`no ${inspect(pattern)} in ${ms} ms; close code ${this.closeCode}; heard last: ${heard}`));
      }, ms);
      const look = () => {
        const found = this.all(pattern).find((message) => !this.#taken.has(message));
        if (!found) return;
        clearTimeout(timer);
        this.#waiting.delete(look);
        this.#taken.add(found);
        resolve(found);
      };
      this.#waiting.add(look);
      look();
    });
  }

  /** Waits for the connection to close, and returns the code. */
  async closed(ms = PATIENCE) {
    await until(() => this.closeCode !== undefined, 'the socket to close', ms);
    return this.closeCode;
  }
}

class BareSocket extends Inbox {
  pings = 0;

  constructor(url, options) {
    super();
    this.ws = new WebSocket(url, { handshakeTimeout: PATIENCE, ...options });
    this.opened = once(this.ws, 'open');
    this.ws.on('message', (text) => this.hear(this.decode(JSON.parse(text))));
    this.ws.on('ping', () => this.pings++);
    this.ws.on('close', (code) => (this.closeCode = code));
    this.ws.on('error', (error) => (this.error = error));
  }

  get isOpen() {
    return this.ws.readyState === WebSocket.OPEN;
  }

  decode(message) {
    return message;
  }

  close() {
    this.ws.close(1000);
    return this.closed();
  }

  /** Ends the connection without a closing handshake. */
  drop() {
    this.ws.terminate();
  }
}

/** A client of `/ws`. */
export class Socket extends BareSocket {
  #trips = 0;

  send(type, fields) {
    this.ws.send(JSON.stringify({ type, ...fields }));
  }

  /** Once this returns, whatever the node had queued for this socket has arrived. */
  roundTrip() {
    const ts = ++this.#trips;
    this.send('ping', { ts });
    return this.next({ type: 'pong', ts });
  }

  /** Subscribes, and returns the first update about each user. */
  watch(...users) {
    this.send('subscribe_presence', { user_ids: users });
    return Promise.all(users.map((user_id) => this.next({ type: 'presence_update', user_id })));
  }

  updates(user_id) {
    return this.all({ type: 'presence_update', user_id });
  }

  statuses(user) {
    return this.updates(user).map(({ status }) => status);
  }

  /** Waits until the latest update about the user has this status, and returns it. */
  async sees(user, status, ms) {
    await eventually(() => this.statuses(user).at(-1), status, ms);
    return this.updates(user).at(-1);
  }

  async join(conversation_id) {
    this.send('subscribe_conversation', { conversation_id });
    await this.next({ type: 'subscribed', conversation_id });
    return this;
  }

  async watchSession({ session_id, handle }) {
    this.send('watch_session', { session_id });
    await this.next({ type: 'watching', handle });
    return this;
  }

  /** Sends a message that is to be refused, and returns the error's code. */
  async refusal(type, fields) {
    this.send(type, fields);
    return (await this.next({ type: 'error' })).code;
  }
}

/** Speaks Pusher's protocol itself, for what pusher-js would not send, and never reconnects. */
export class Wire extends BareSocket {
  constructor(url, backend, options) {
    super(url, options);
    this.backend = backend;
  }

  decode(message) {
    const raw = message.data;
    try {
      return { ...message, raw, data: JSON.parse(raw) };
    } catch {
      return { ...message, raw };
    }
  }

  send(event, data, channel) {
    this.ws.send(JSON.stringify({ event, data, channel }));
  }

  async established() {
    await this.opened;
    this.id = (await this.next({ event: 'pusher:connection_established' })).data.socket_id;
    return this;
  }

  roundTrip() {
    this.send('pusher:ping', {});
    return this.next({ event: 'pusher:pong' });
  }

  /** Asks to subscribe, with the backend's signature where the channel needs one. */
  ask(channel, user_id) {
    const signed = /^(private|presence)-/.test(channel);
    const member = channel.startsWith('presence-') ? { user_id } : undefined;
    this.send('pusher:subscribe', { channel, ...(signed && this.backend.authorizeChannel(this.id, channel, member)) });
  }

  async subscribe(channel, user) {
    this.ask(channel, user);
    await this.next({ event: 'pusher_internal:subscription_succeeded', channel });
    return this;
  }

  /** The users that this socket has been told `added` or `removed` of, sorted. */
  told(change, channel) {
    const events = this.all({ event: `pusher_internal:member_${change}`, channel });
    return events.map(({ data }) => data.user_id).sort();
  }

  /** The members of a presence channel by all that this socket has heard, sorted. */
  members(channel) {
    let members = new Set();
    for (const { event, data } of this.all({ channel })) {
      if (event === 'pusher_internal:subscription_succeeded') members = new Set(data.presence.ids);
      if (event === 'pusher_internal:member_added') members.add(data.user_id);
      if (event === 'pusher_internal:member_removed') members.delete(data.user_id);
    }
    return [...members].sort();
  }

  /** The latest `subscription_count` that this socket has heard. */
  count(channel) {
    return this.all({ event: 'pusher_internal:subscription_count', channel }).at(-1)?.data.subscription_count;
  }
}

/** The options that point pusher-js or Laravel Echo at a node, with `backend` signing for `user`. */
export function browserOptions(node, backend, user) {
  const authorize = ({ socketId, channelName }, done) => {
    const member = channelName.startsWith('presence-') ? { user_id: user.id, user_info: user.user_info } : undefined;
    done(null, backend.authorizeChannel(socketId, channelName, member));
  };
  return {
    cluster: '',
    wsHost: node.host,
    wsPort: node.port,
    wssPort: node.port,
    forceTLS: false,
    enabledTransports: ['ws'],
    channelAuthorization: { customHandler: authorize },
    userAuthentication: { customHandler: ({ socketId }, done) => done(null, backend.authenticateUser(socketId, user)) },
  };
}

/** A page with pusher-js in it. Its messages are what pusher-js gave to the page's callbacks. */
export class Tab extends Inbox {
  constructor(key, options) {
    super();
    this.pusher = new PusherJs(key, options);
    this.pusher.connection.bind('connected', () => this.hear({ event: 'connected' }));
    this.pusher.connection.bind('error', (error) =>
      this.hear({ event: 'error', code: (error.error ?? error).data?.code }),
    );
    this.pusher.user.bind_global((event, data) => this.hear({ to: 'user', event, data }));
    this.pusher.user.watchlist.bind_global((event, { user_ids }) => {
      for (const user of user_ids) this.hear({ to: 'watchlist', event, user });
    });
  }

  get id() {
    return this.pusher.connection.socket_id;
  }

  ask(channel) {
    return this.pusher.subscribe(channel).bind_global((event, data) => this.hear({ channel, event, data }));
  }

  /** Returns pusher-js's channel. */
  async subscribe(channel) {
    const subscription = this.ask(channel);
    await this.next({ channel, event: 'pusher:subscription_succeeded' });
    return subscription;
  }

  async signIn() {
    this.pusher.signin();
    await until(() => this.pusher.user.serverToUserChannel?.subscribed, 'the sign-in', PATIENCE);
    return this;
  }

  close() {
    this.pusher.disconnect();
  }
}
