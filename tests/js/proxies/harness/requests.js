// Requests that go out as they are written, which fetch would tidy up or refuse.

import { once } from 'node:events';
import { request } from 'node:http';
import { text as readAll } from 'node:stream/consumers';

const DEADLINE_MS = 40_000;

/** What a browser sends when it opens a page. */
export const PAGE = { Accept: 'text/html,application/xhtml+xml,*/*;q=0.8', 'Sec-Fetch-Mode': 'navigate' };
export const PREFLIGHT = { Origin: 'https://app.example', 'Access-Control-Request-Method': 'PUT' };

/** `seen` is the site's account of the request, if it got there. `from` is the address to send from. */
export async function send(url, path, { method = 'GET', headers = {}, body, from } = {}) {
  const signal = AbortSignal.timeout(DEADLINE_MS);
  const sent = request(url, { path, method, headers, localAddress: from, agent: false, signal });
  sent.end(body);
  const [answer] = await once(sent, 'response');
  const text = await readAll(answer);
  const seen = answer.headers['content-type'] === 'application/x.seen+json' ? JSON.parse(text) : undefined;
  return { status: answer.statusCode, headers: answer.headers, text, seen };
}
