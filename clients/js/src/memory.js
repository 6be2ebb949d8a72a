// What the client remembers from one page load, or one run, to the next.

import { parseObject } from './json.js';
import { randomId } from './random.js';

/**
 * @import { Store } from '../index.js'
 *
 * @typedef {object} Kept
 * @property {string} id
 * @property {'held' | 'resumable' | 'released'} state `held` by a live page, or `released` by a beacon
 */

const DEVICE_KEY = 'homeward:device';

export class Memory {
  #store;
  /** @type {string | undefined} */
  #deviceId;

  /** @param {Store} [store] */
  constructor(store) {
    this.#store = store;
  }

  deviceId() {
    this.#deviceId ??= this.#use('localStorage', (store) => store.getItem(DEVICE_KEY)) || randomId();
    const id = this.#deviceId;
    this.#use('localStorage', (store) => store.setItem(DEVICE_KEY, id));
    return id;
  }

  /**
   * The place of one device's session under one policy.
   *
   * @param {string} deviceId
   * @param {string} [policy]
   */
  slot(deviceId, policy = '') {
    const key = `homeward:session:${policy}:${deviceId}`;
    /** @returns {Kept | null} */
    const read = () => parseObject(this.#use('sessionStorage', (store) => store.getItem(key)) ?? '');
    return {
      read,
      /** @param {Kept} kept */
      write: (kept) => this.#use('sessionStorage', (store) => store.setItem(key, JSON.stringify(kept))),
      /** @param {string} id spares a newer session that has taken the place */
      forget: (id) => {
        if (read()?.id === id) this.#use('sessionStorage', (store) => store.removeItem(key));
      },
    };
  }

  /**
   * The place of the list of regions that these URLs gave. What is read from it may be anything.
   *
   * @param {string[]} configured
   */
  regions(configured) {
    const key = `homeward:regions:${configured.join(' ')}`;
    return {
      read: () => parseObject(this.#use('localStorage', (store) => store.getItem(key)) ?? ''),
      /** @param {object} kept */
      write: (kept) => this.#use('localStorage', (store) => store.setItem(key, JSON.stringify(kept))),
    };
  }

  /**
   * Storage may be full or forbidden, and even naming it can throw. Sessions work without it.
   *
   * @template T
   * @param {'localStorage' | 'sessionStorage'} usual
   * @param {(store: Store) => T} action
   */
  #use(usual, action) {
    try {
      const store = this.#store ?? globalThis.window?.[usual];
      return store && action(store);
    } catch {
      return undefined;
    }
  }
}
