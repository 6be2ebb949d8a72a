// The middleware, and the calls about a user's sessions that hang on it.

/** @import { ServerResponse } from 'node:http' */
/** @import { Callback, Middleware, SessionOptions } from 'homeward-express' */
/** @import { Request } from './browser.js' */

const { Backend } = require('./backend.js');
const { HomewardError } = require('./error.js');
const { Exchange } = require('./exchange.js');
const { settingsOf } = require('./options.js');
const { HeldResponse } = require('./response.js');

/**
 * @param {SessionOptions} options
 * @returns {Middleware}
 */
function session(options) {
  const settings = settingsOf(options);
  const backend = new Backend(settings);

  /**
   * @param {Request} req
   * @param {ServerResponse} res
   * @param {Callback} next
   */
  function homewardSession(req, res, next) {
    if (req.session) return next();
    const exchange = new Exchange(settings, backend, req);
    if (!exchange.inCookiePath) return next();
    exchange.open().then(() => {
      new HeldResponse(res, exchange, next).install();
      next();
    }, next);
  }

  /** @type {Pick<Middleware, keyof Middleware>} */
  const calls = {
    list: (owner) => backend.list(owner),
    logOut: (owner, handle) => backend.revoke(owner, handle),
    logOutEverywhere: (owner, { except } = {}) => backend.revokeAll(owner, except),
  };
  return Object.assign(homewardSession, calls);
}

module.exports = session;
module.exports.HomewardError = HomewardError;
