// A connection to `/ws` that comes back by itself, in another region if need be.

import { backoff } from './backoff.js';
import { parseObject } from './json.js';
import { Alarm } from './timers.js';

/**
 * @import { Regions } from './regions.js'
 *
 * @typedef {{ type: string, [field: string]: any }} Message
 * @typedef {{ regions: Regions, WebSocket: new (url: string) => object, timeoutMs: number }} Dialling
 *
 * @typedef {object} Protocol
 * @property {() => void} onOpen sends the greeting, whose answer must lead to `established()`
 * @property {(message: Message) => void} onMessage
 * @property {() => void} onLoss
 */

/** A connection that lasted this long resets the back-off. */
const STABLE_MS = 5_000;
/** A page cannot see the server's pings, so after this much silence it asks for a sign of life. */
const QUIET_MS = 25_000;
/** Half of what the server allows by default. */
const MESSAGES_PER_SECOND = 50;

export class Socket {
  #dialling;
  #regions;
  #protocol;
  /** @type {WebSocket | undefined} */
  #wire;
  #url = '';
  /** @type {number | undefined} */
  #establishedAt;
  #failures = 0;
  /** @type {Message[]} */
  #backlog = [];
  #sentThisSecond = 0;
  #alarms = { dial: new Alarm(), silence: new Alarm(), pace: new Alarm() };

  /**
   * @param {Dialling} dialling
   * @param {Protocol} protocol
   */
  constructor(dialling, protocol) {
    this.#dialling = dialling;
    this.#regions = dialling.regions.fork();
    this.#protocol = protocol;
    this.#dial();
  }

  /** Says that the server has accepted the greeting. */
  established() {
    this.#establishedAt ??= performance.now();
    this.#heard();
  }

  /**
   * Without a connection the message is dropped: a protocol says all it wants anew on each one.
   *
   * @param {Message} message
   */
  send(message) {
    if (!this.#wire || this.#wire.readyState !== this.#wire.OPEN) return;
    this.#backlog.push(message);
    this.#flush();
  }

  /** Gives up this connection, and makes another after a back-off. */
  drop() {
    if (!this.#wire) return;
    if (this.#establishedAt === undefined) this.#regions.leave(this.#url);
    else if (performance.now() - this.#establishedAt > STABLE_MS) this.#failures = 0;
    this.#redial(backoff(++this.#failures));
  }

  close() {
    for (const alarm of Object.values(this.#alarms)) alarm.clear();
    const wire = this.#wire;
    this.#wire = this.#establishedAt = undefined;
    this.#backlog = [];
    this.#sentThisSecond = 0;
    wire?.close(1000);
  }

  /** @param {number} delayMs */
  #redial(delayMs) {
    this.close();
    this.#alarms.dial.set(delayMs, () => this.#dial());
    // Last, so that the protocol can still close for good.
    this.#protocol.onLoss();
  }

  #dial() {
    const { WebSocket, timeoutMs } = this.#dialling;
    this.#url = this.#regions.choose();
    /** @type {WebSocket} */
    let wire;
    try {
      wire = /** @type {WebSocket} */ (new WebSocket(`${this.#url.replace(/^http/, 'ws')}/ws`));
    } catch {
      // Some browsers throw when the page's security rules forbid the address.
      this.#regions.leave(this.#url);
      this.#alarms.dial.set(backoff(++this.#failures), () => this.#dial());
      return;
    }
    this.#wire = wire;
    wire.onopen = () => wire === this.#wire && this.#protocol.onOpen();
    wire.onmessage = ({ data }) => wire === this.#wire && this.#receive(parseObject(data));
    wire.onclose = wire.onerror = () => wire === this.#wire && this.drop();
    this.#alarms.silence.set(timeoutMs, () => this.drop());
  }

  /** @param {Message | null} message */
  #receive(message) {
    if (this.#establishedAt !== undefined) this.#heard();
    if (message?.type === 'reconnect_hint') this.#obey(message);
    else if (message) this.#protocol.onMessage(message);
  }

  /**
   * The connection stays in use until the delay is over. A node that stops may have a sibling behind the same
   * URL, whereas a drain empties the whole region.
   *
   * @param {Message} hint
   */
  #obey({ delay_ms: delayMs, reason }) {
    if (this.#alarms.dial.isSet) return;
    this.#alarms.dial.set(delayMs, () => {
      if (String(reason).startsWith('drain')) this.#regions.leave(this.#url);
      this.#failures = 0;
      this.#redial(0);
    });
  }

  #heard() {
    this.#alarms.silence.set(QUIET_MS, () => {
      this.send({ type: 'ping', ts: Date.now() });
      this.#alarms.silence.set(this.#dialling.timeoutMs, () => {
        this.#regions.leave(this.#url);
        this.drop();
      });
    });
  }

  #flush() {
    for (const message of this.#backlog.splice(0, MESSAGES_PER_SECOND - this.#sentThisSecond)) {
      this.#wire?.send(JSON.stringify(message));
      this.#sentThisSecond++;
    }
    if (this.#sentThisSecond === 0 || this.#alarms.pace.isSet) return;
    this.#alarms.pace.set(1000, () => {
      this.#sentThisSecond = 0;
      this.#flush();
    });
  }
}
