import { backoff } from './backoff.js';
import { Conversation } from './conversation.js';
import { HomewardError } from './error.js';
import { notify } from './notify.js';
import { Roster } from './roster.js';
import { Socket } from './socket.js';
import { Alarm } from './timers.js';

/**
 * @import * as Api from '../index.js'
 * @import { Dialling, Message } from './socket.js'
 * @import { Tokens } from './tokens.js'
 */

/**
 * A signed-in socket. It remembers what the application asked for, and asks again on each new connection.
 *
 * @implements {Api.Presence}
 */
export class Presence {
  #socket;
  #tokens;
  #options;
  #roster = new Roster((message) => this.#send(message));
  /** @type {Map<string, Conversation>} */
  #conversations = new Map();
  /** @type {Map<string, Message>} the latest of each type */
  #settings = new Map();
  #tokenWasRefused = false;
  /** One renewal for each expiry, or an application that has only the old token would send it without end. */
  #mayRenew = false;
  /** Counts lost connections, so that a slow token is not sent on a later one. */
  #losses = 0;
  #repair = new Alarm();
  #repairs = 0;
  /** @type {string | null} */
  region = null;

  /**
   * @param {Dialling} dialling
   * @param {Tokens} tokens
   * @param {Api.PresenceOptions} options
   */
  constructor(dialling, tokens, options) {
    this.#tokens = tokens;
    this.#options = options;
    this.#socket = new Socket(dialling, {
      onOpen: () => this.#signIn(),
      onMessage: (message) => this.#hear(message),
      onLoss: () => this.#disconnected(),
    });
  }

  /** @type {Api.Presence['subscribe']} */
  subscribe(userIds, listener) {
    return this.#roster.subscribe(userIds, listener);
  }

  /** @param {'online' | 'away'} status */
  setStatus(status) {
    this.#set({ type: 'set_status', status });
  }

  /** @param {boolean} hide */
  hideLastSeen(hide) {
    this.#set({ type: 'set_privacy', hide_last_seen: hide });
  }

  /** @type {Api.Presence['conversation']} */
  conversation(id, listener) {
    const conversation = this.#conversations.get(id) ?? new Conversation(id, (message) => this.#send(message));
    this.#conversations.set(id, conversation);
    return conversation.join(listener, () => this.#conversations.delete(id));
  }

  close() {
    this.#socket.close();
    this.#disconnected();
  }

  async #signIn() {
    const losses = this.#losses;
    try {
      const token = await this.#tokens.get(this.#tokenWasRefused);
      if (losses !== this.#losses) return;
      this.#tokenWasRefused = false;
      this.#socket.send({ type: 'auth', token });
    } catch (cause) {
      if (losses !== this.#losses) return;
      const problem = { code: 'unauthorized', detail: 'the application gave no token' };
      notify(this.#options.onError, new HomewardError(problem, { cause }));
      this.#socket.drop();
    }
  }

  /** @param {Message} message */
  #hear(message) {
    if (message.type === 'ready') this.#ready(message.region);
    else if (message.type === 'presence_update') this.#roster.hear(message);
    else if (message.type === 'error') this.#refused(message);
    else this.#conversations.get(message.conversation_id)?.hear(message);
  }

  /** @param {string} region */
  #ready(region) {
    if (this.region === null) notify(this.#options.onConnection, region);
    this.region = region;
    this.#repairs = 0;
    this.#mayRenew = this.#tokens.canRefresh;
    this.#socket.established(region);
    // Also after a renewal, since the new token may allow what the old one did not.
    this.#restate();
  }

  /** @param {Message} error */
  #refused({ code, detail, ids }) {
    if (code === 'token_expired' || code === 'unauthorized') this.#tokenWasRefused = true;
    if (code === 'token_expired' && this.region !== null && this.#mayRenew) {
      this.#mayRenew = false;
      this.#signIn();
      return;
    }
    notify(this.#options.onError, new HomewardError({ code, detail, ids }));
    if (this.region === null) {
      if (this.#tokenWasRefused && !this.#tokens.canRefresh) this.close();
      else if (code === 'unavailable') this.#socket.tryNext();
      else this.#socket.drop();
    } else if (code === 'unavailable' && !this.#repair.isSet) {
      // An error does not say which request failed, and all of them can safely be repeated.
      this.#repair.set(backoff(++this.#repairs), () => this.#restate());
    }
  }

  #restate() {
    for (const setting of this.#settings.values()) this.#send(setting);
    this.#roster.resubscribe();
    for (const conversation of this.#conversations.values()) conversation.resubscribe();
  }

  #disconnected() {
    this.#losses++;
    this.#repair.clear();
    for (const conversation of this.#conversations.values()) conversation.disconnected();
    if (this.region !== null) notify(this.#options.onConnection, null);
    this.region = null;
  }

  /** @param {Message} setting */
  #set(setting) {
    this.#settings.set(setting.type, setting);
    this.#send(setting);
  }

  /** @param {Message} message */
  #send(message) {
    if (this.region !== null) this.#socket.send(message);
  }
}
