import { notify } from './notify.js';

/**
 * @import * as Api from '../index.js'
 * @import { Message } from './socket.js'
 *
 * @typedef {(userIds: string[]) => void} Listener
 */

/** Well within the 5 s after which the server stops the typing by itself. */
const REPEAT_MS = 2_000;
/** The least time between two starts with a stop between them. */
const RESTART_MS = 1_000;

/** Typing in one conversation: the user's own, throttled, and that of the others. */
export class Conversation {
  #send;
  /** @type {Set<{ listener?: Listener }>} */
  #members = new Set();
  /** @type {Set<string>} */
  #typists = new Set();
  #isSubscribed = false;
  #isTyping = false;
  #startedAt = -Infinity;

  /**
   * @param {string} id
   * @param {(message: Message) => void} send
   */
  constructor(id, send) {
    /** @param {string} type */
    this.#send = (type) => send({ type, conversation_id: id });
    this.resubscribe();
  }

  /**
   * Several parts of a page can share the conversation. The last to leave unsubscribes.
   *
   * @param {Listener | undefined} listener
   * @param {() => void} onEmpty
   * @returns {Api.Conversation}
   */
  join(listener, onEmpty) {
    const member = { listener };
    this.#members.add(member);
    if (this.#typists.size > 0) notify(listener, [...this.#typists]);
    return {
      typing: () => this.#members.has(member) && this.#start(),
      stopTyping: () => this.#members.has(member) && this.#stop(),
      leave: () => {
        if (!this.#members.delete(member) || this.#members.size > 0) return;
        this.#stop();
        this.#send('unsubscribe_conversation');
        onEmpty();
      },
    };
  }

  resubscribe() {
    this.#send('subscribe_conversation');
  }

  /** @param {Message} message */
  hear({ type, user_id: userId }) {
    const before = this.#typists.size;
    if (type === 'subscribed') this.#isSubscribed = true;
    else if (type === 'typing_start') this.#typists.add(userId);
    else if (type === 'typing_stop') this.#typists.delete(userId);
    if (this.#typists.size !== before) this.#announce();
  }

  /** The stops would never arrive on a connection that is gone. */
  disconnected() {
    this.#isSubscribed = this.#isTyping = false;
    if (this.#typists.size === 0) return;
    this.#typists.clear();
    this.#announce();
  }

  #start() {
    const now = performance.now();
    if (!this.#isSubscribed || now - this.#startedAt < (this.#isTyping ? REPEAT_MS : RESTART_MS)) return;
    this.#isTyping = true;
    this.#startedAt = now;
    this.#send('typing_start');
  }

  #stop() {
    if (this.#isTyping) this.#send('typing_stop');
    this.#isTyping = false;
  }

  #announce() {
    for (const { listener } of this.#members) notify(listener, [...this.#typists]);
  }
}
