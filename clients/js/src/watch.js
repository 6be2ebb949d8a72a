import { Socket } from './socket.js';

/**
 * @import { Ending } from '../index.js'
 * @import { Dialling, Message } from './socket.js'
 */

/** Hears a session's ending by push. It sends no JWT, so it outlives one and does not bring the user online. */
export class Watch {
  #socket;
  #onEnding;
  isLive = false;

  /**
   * @param {Dialling} dialling
   * @param {string} sessionId
   * @param {(ending: Ending) => void} onEnding
   */
  constructor(dialling, sessionId, onEnding) {
    this.#onEnding = onEnding;
    this.#socket = new Socket(dialling, {
      onOpen: () => this.#socket.send({ type: 'watch_session', session_id: sessionId }),
      onMessage: (message) => this.#hear(message),
      onLoss: () => (this.isLive = false),
    });
  }

  close() {
    this.isLive = false;
    this.#socket.close();
  }

  /** @param {Message} message */
  #hear({ type, code, by, rule }) {
    if (type === 'watching') {
      this.isLive = true;
      this.#socket.established();
    } else if (type === 'session_ended') {
      this.#onEnding({ code, by: by ?? null, ...(rule && { rule }), via: 'push' });
    } else if (type === 'error' && !this.isLive) {
      // After a refusal that will not pass, as under `require_token`, the heartbeats still hear the ending.
      if (code === 'unavailable') this.#socket.tryNext();
      else if (code === 'rate_limited') this.#socket.drop();
      else this.close();
    }
  }
}
