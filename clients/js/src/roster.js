import { notify } from './notify.js';

/**
 * @import { UserStatus } from '../index.js'
 * @import { Message } from './socket.js'
 *
 * @typedef {(update: UserStatus) => void} Listener
 */

/** Keeps a message under the server's size limit, even with the longest IDs. */
const IDS_PER_MESSAGE = 100;

/** The users whose status is wanted, and who wants it. */
export class Roster {
  #send;
  /** @type {Map<string, { listeners: Set<Listener>, latest?: UserStatus }>} */
  #users = new Map();

  /** @param {(message: Message) => void} send */
  constructor(send) {
    this.#send = send;
  }

  /**
   * @param {readonly string[]} userIds
   * @param {Listener} listener
   */
  subscribe(userIds, listener) {
    const ids = [...new Set(userIds)];
    const added = ids.filter((id) => !this.#users.has(id));
    let isActive = true;
    /** @type {Listener} */
    const own = (update) => {
      if (isActive) listener(update);
    };
    for (const id of ids) {
      const user = this.#users.get(id) ?? { listeners: new Set() };
      this.#users.set(id, user);
      user.listeners.add(own);
      if (user.latest) notify(own, user.latest);
    }
    this.#tell('subscribe_presence', added);
    return () => {
      isActive = false;
      this.#remove(ids, own);
    };
  }

  resubscribe() {
    this.#tell('subscribe_presence', [...this.#users.keys()]);
  }

  /**
   * A new connection repeats every status, and only real changes are passed on.
   *
   * @param {Message} update
   */
  hear({ user_id, status, last_seen = null }) {
    const user = this.#users.get(user_id);
    if (!user || (user.latest?.status === status && user.latest?.last_seen === last_seen)) return;
    user.latest = { user_id, status, last_seen };
    for (const listener of user.listeners) notify(listener, user.latest);
  }

  /**
   * @param {string[]} ids
   * @param {Listener} listener
   */
  #remove(ids, listener) {
    const unwanted = [];
    for (const id of ids) {
      const listeners = this.#users.get(id)?.listeners;
      if (!listeners?.delete(listener) || listeners.size > 0) continue;
      this.#users.delete(id);
      unwanted.push(id);
    }
    this.#tell('unsubscribe_presence', unwanted);
  }

  /**
   * @param {string} type
   * @param {string[]} ids
   */
  #tell(type, ids) {
    for (let at = 0; at < ids.length; at += IDS_PER_MESSAGE) {
      this.#send({ type, user_ids: ids.slice(at, at + IDS_PER_MESSAGE) });
    }
  }
}
