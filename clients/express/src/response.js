// Holds a response back until its session is saved. The head waits because it carries a new session's ID, and because
// a failure can then still become an error page. The end waits for what a streaming handler has changed since.

/** @import { ServerResponse } from 'node:http' */
/** @import { Callback } from 'homeward-express' */
/** @import { Exchange } from './exchange.js' */

const { STATUS_CODES } = require('node:http');

const { HomewardError } = require('./error.js');

const SENDERS = /** @type {const} */ (['writeHead', 'flushHeaders', 'write', 'end']);
/** Headers that describe the answer which an error takes the place of. */
const OF_THE_ANSWER = /^(content-(?!security)|(location|etag|last-modified|cache-control|expires|transfer-encoding)$)/;

/** @typedef {typeof SENDERS[number]} Sender */
/** @typedef {{method: Sender, args: any[]}} Call */

class HeldResponse {
  #res;
  #exchange;
  #next;
  /** @type {Record<string, Function>} */
  #original = {};
  /** @type {Call[] | null} The calls that wait for a save. */
  #held = null;
  /** @type {'watching' | 'passing' | 'discarding'} */
  #mode = 'watching';

  /**
   * @param {ServerResponse} res
   * @param {Exchange} exchange
   * @param {Callback} next
   */
  constructor(res, exchange, next) {
    this.#res = res;
    this.#exchange = exchange;
    this.#next = next;
  }

  install() {
    const res = this.#res;
    for (const method of SENDERS) {
      this.#original[method] = res[method];
      Reflect.set(res, method, (/** @type {any[]} */ ...args) => this.#intercept({ method, args }));
    }
    // As Node does. Otherwise a second `res.send` would put its length on the body of the first.
    const { setHeader } = res;
    res.setHeader = (name, value) => {
      if (!this.#held) return setHeader.call(res, name, value);
      throw Object.assign(new Error('Cannot set headers after they are sent'), { code: 'ERR_HTTP_HEADERS_SENT' });
    };
  }

  /** @param {Call} call */
  #intercept(call) {
    if (this.#mode === 'discarding') return this.#discard(call);
    // Later middleware, such as compression, must see the head before it handles the first write.
    if (call.method === 'flushHeaders' && !this.#res.headersSent) this.#res.writeHead(this.#res.statusCode);
    const mayWait = this.#mode === 'watching' && (call.method === 'end' || !this.#exchange.headSent);
    if (mayWait && !this.#held) this.#holdIfUnsaved();
    if (!this.#held) return this.#send(call);

    // Middleware that looks past `headersSent` asks for the head again with each write.
    if (call.method !== 'writeHead' || this.#held.length === 0) this.#held.push(call);
    // A stream that is told to pause keeps the queue short.
    return call.method === 'write' ? false : this.#res;
  }

  #holdIfUnsaved() {
    const res = this.#res;
    let saving;
    try {
      saving = this.#exchange.settle();
    } catch (error) {
      saving = Promise.reject(error);
    }
    if (!saving) return;

    /** @type {Call[]} */
    const calls = [];
    const { statusCode } = res;
    this.#held = calls;
    // Express and other middleware go by these to tell whether the request has been answered.
    Object.defineProperties(res, {
      headersSent: { get: () => true, configurable: true },
      writableEnded: { get: () => calls.some(isEnd), configurable: true },
    });
    const release = () => {
      this.#held = null;
      Reflect.deleteProperty(res, 'headersSent');
      Reflect.deleteProperty(res, 'writableEnded');
      res.statusCode = statusCode;
      return calls;
    };
    // Released and replayed in one step, so that no later write overtakes the held ones.
    saving
      .then(
        () => this.#replay(release()),
        (error) => this.#fail(release(), error),
      )
      .catch((error) => {
        // Node has refused a call, and the handler that made it is no longer there to catch that.
        res.destroy();
        this.#exchange.report(error);
      });
  }

  /** @param {Call[]} calls */
  #replay(calls) {
    const res = this.#res;
    for (const call of calls) {
      // Only the first call has been waited for. An end behind it may follow further changes.
      if (call === calls[0]) this.#send(call);
      else this.#intercept(call);
    }
    const owesDrain = calls.some(({ method }) => method === 'write') && !calls.some(isEnd);
    if (owesDrain && !res.writableNeedDrain) res.emit('drain');
  }

  /** @param {Call} call */
  #send({ method, args }) {
    const res = this.#res;
    if (method === 'writeHead' && !this.#exchange.headSent) {
      const cookie = this.#exchange.closeHead();
      if (cookie) {
        // Headers that are given to `writeHead` would replace the cookie.
        if (typeof args.at(-1) === 'object') setHeaders(res, args.pop() ?? {});
        addCookie(res, cookie);
      }
    }
    // Node calls `writeHead` from within the other three, and that call must not be held.
    const mode = this.#mode;
    this.#mode = 'passing';
    try {
      return this.#original[method].apply(res, args);
    } finally {
      this.#mode = mode;
    }
  }

  /**
   * @param {Call[]} calls
   * @param {unknown} error
   */
  #fail(calls, error) {
    const res = this.#res;
    if (this.#exchange.headSent) {
      this.#replay(calls);
      this.#exchange.report(error);
      return;
    }
    // An earlier save may have replaced the ID, and without the new one this failure would be a logout.
    const cookie = this.#exchange.closeHead();
    if (cookie) addCookie(res, cookie);
    for (const name of res.getHeaderNames()) if (OF_THE_ANSWER.test(name)) res.removeHeader(name);
    res.statusCode = error instanceof HomewardError ? error.status : 500;
    for (const call of calls) this.#discard(call);

    if (calls.some(isEnd)) {
      // This also unwraps later middleware, such as compression, for which the response is over.
      Object.assign(res, this.#original);
      this.#next(error);
      return;
    }
    // The handler is still writing, and its output could not be told from an error handler's.
    res.setHeader('Content-Type', 'text/plain');
    this.#send({ method: 'writeHead', args: [res.statusCode] });
    this.#send({ method: 'end', args: [STATUS_CODES[res.statusCode]] });
    this.#mode = 'discarding';
    res.emit('drain');
    this.#exchange.report(error);
  }

  /** @param {Call} call */
  #discard({ method, args }) {
    const callback = args.at(-1);
    if (typeof callback === 'function') process.nextTick(callback, new Error('The session could not be saved'));
    return method === 'write' ? true : this.#res;
  }
}

/** @param {Call} call */
const isEnd = ({ method }) => method === 'end';

/**
 * Not appended in place, since the list may be one that the app uses for every response.
 * @param {ServerResponse} res
 * @param {string} cookie
 */
function addCookie(res, cookie) {
  res.setHeader('Set-Cookie', [res.getHeader('Set-Cookie') ?? [], cookie].flat().map(String));
}

/**
 * @param {ServerResponse} res
 * @param {any} headers an object, a list of pairs, or a list in which names and values take turns
 */
function setHeaders(res, headers) {
  const pairs = Array.isArray(headers) && !Array.isArray(headers[0]) ? inPairs(headers) : headers;
  const entries = Array.isArray(pairs) ? pairs : Object.entries(pairs);
  for (const [name] of entries) res.removeHeader(name);
  for (const [name, value] of entries) res.appendHeader(name, value);
}

/** @param {unknown[]} list */
const inPairs = (list) => list.flatMap((name, at) => (at % 2 ? [] : [[name, list[at + 1]]]));

module.exports = { HeldResponse };
