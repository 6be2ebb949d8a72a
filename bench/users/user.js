// What the clients in Node share: the resolver, a count of their requests, and calls at a steady pace.
//
// Argument: the setting, in JSON.

import dns from 'node:dns';
import process from 'node:process';
import { setTimeout as sleep } from 'node:timers/promises';

import { obey } from '../crowd/client.js';

export const setting = JSON.parse(process.argv[2]);
const BACKGROUND = /\/(regions|readyz|heartbeat)$/;
const now = () => performance.now() / 1000;
let requests = 0;

// `fetch` has no option for this. A new Resolver each time leaves all caching to unbound.
dns.lookup = (name, options, callback) => {
  const resolver = new dns.Resolver();
  resolver.setServers([setting.resolver.join(':')]);
  resolver.resolve4(name, (error, addresses) => {
    if (error) callback(error);
    else if (options.all) callback(null, [{ address: addresses[0], family: 4 }]);
    else callback(null, addresses[0], 4);
  });
};

const send = globalThis.fetch;
globalThis.fetch = (url, init) => {
  if (!BACKGROUND.test(url)) requests += 1;
  return send(url, init);
};

/** `open` gives the ID of a new session. `call` rejects if its answer is wrong. */
export function serve({ open, call }) {
  async function callSteadily({ seconds, rate }) {
    const [start, before, calls, errors] = [now(), requests, [], []];
    const timed = async () => {
      const began = now();
      await call().catch((error) => errors.push(String(error)));
      return [began, now()];
    };
    for (let number = 0; number < seconds * rate; number++) {
      if (number) await sleep(Math.max(0, 1000 * (start + number / rate - now())));
      calls.push(timed());
    }
    return { calls: await Promise.all(calls), errors, requests: requests - before };
  }
  return obey({ open, call: callSteadily });
}
