import { keepAlive } from './heartbeats.js';
import { endingIn } from './holder.js';
import { inPage, onPageLeave } from './page.js';
import { Watch } from './watch.js';

/**
 * @import * as Api from '../index.js'
 * @import { Holder } from './holder.js'
 * @import { Call } from './http.js'
 * @import { Memory } from './memory.js'
 * @import { Dialling } from './socket.js'
 */

/**
 * A live session. Heartbeats, the socket, the page and the application can each learn of its ending; the first
 * to do so is reported, and stops the rest.
 *
 * @implements {Api.Session}
 */
export class Session {
  #holder;
  #slot;
  #watch;
  #life = new AbortController();
  /** @type {(ending: Api.Ending) => void} */
  #report = () => {};
  /** @type {string | null} */
  degraded = null;
  /** @type {Promise<Api.Ending>} */
  ended = new Promise((resolve) => (this.#report = resolve));

  /**
   * @param {Holder} holder
   * @param {Api.Admission} admission
   * @param {{ slot: ReturnType<Memory['slot']>, dialling: Dialling | undefined, endOnClose: boolean }} setting
   */
  constructor(holder, admission, { slot, dialling, endOnClose }) {
    this.#holder = holder;
    this.#slot = slot;
    this.admission = admission;
    this.handle = admission.handle;

    const { signal } = this.#life;
    /** @param {Api.Ending} ending */
    const onEnding = (ending) => this.#finish(ending);
    const intervalMs = admission.heartbeat_seconds * 1000;
    keepAlive(holder, intervalMs, { onEnding, onHealth: (cause) => (this.degraded = cause) }, signal);
    this.#watch = dialling && new Watch(dialling, holder.id, onEnding);

    const followsPage = endOnClose && inPage();
    slot.write({ id: holder.id, state: followsPage ? 'held' : 'resumable' });
    if (followsPage) onPageLeave((reloading) => this.#leavePage(reloading), signal);
  }

  get id() {
    return this.#holder.id;
  }

  get watched() {
    return this.#watch?.isLive ?? false;
  }

  /** @param {Api.CallOptions} [options] */
  read({ signal } = {}) {
    return this.#ask({ method: 'GET', path: '', signal });
  }

  /**
   * @param {unknown} data
   * @param {Api.CallOptions} [options]
   */
  patch(data, { signal } = {}) {
    return this.#ask({ method: 'PATCH', path: '', body: { data }, signal });
  }

  /** @param {Api.CallOptions} [options] */
  invite({ signal } = {}) {
    return this.#ask({ method: 'POST', path: '/invitations', signal });
  }

  /** @param {Api.CallOptions} [options] */
  async end({ signal } = {}) {
    this.#finish({ code: 'logout', by: null, via: 'local' });
    await this.#holder.logout(signal);
  }

  /** @param {Call} call */
  async #ask(call) {
    try {
      return (await this.#holder.current(call)).body;
    } catch (error) {
      const ending = endingIn(error);
      if (ending) this.#finish(ending);
      throw error;
    }
  }

  /** @param {boolean} reloading */
  #leavePage(reloading) {
    if (reloading) {
      this.#stop();
    } else {
      this.#holder.logoutByBeacon();
      this.#finish({ code: 'page_closed', by: null, via: 'local' });
    }
    this.#slot.write({ id: this.id, state: reloading ? 'resumable' : 'released' });
  }

  /** @param {Api.Ending} ending */
  #finish(ending) {
    if (this.#life.signal.aborted) return;
    this.#stop();
    this.#slot.forget(this.id);
    this.#report(ending);
  }

  #stop() {
    this.#life.abort();
    this.#watch?.close();
  }
}
