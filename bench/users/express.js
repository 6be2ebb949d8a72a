// The `Backend` of the Express middleware, which reads one session.

import assert from 'node:assert/strict';

import { Backend } from '../../clients/express/src/backend.js';
import { settingsOf } from '../../clients/express/src/options.js';
import { serve, setting } from './user.js';

const { url, key, policy, timeout } = setting;
const backend = new Backend(settingsOf({ urls: [url], backendKey: key, policy, timeout: timeout && 1000 * timeout }));
const DATA = { cart: 3 };
let id;

await serve({
  async open() {
    id = (await backend.start({ owner: 'express', private: DATA })).session_id;
    return id;
  },
  async call() {
    assert.deepEqual((await backend.read(id))?.private, DATA);
  },
});
