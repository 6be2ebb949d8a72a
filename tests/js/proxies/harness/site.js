// A small site that trusts its proxy. It has a login page, shows browsers who they are, and tells others what it got.

import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { text } from 'node:stream/consumers';

import { WebSocketServer } from 'ws';

import { randomHost } from '../../support/dev.js';

const LOGIN_FORM = '<form method="post"><input name="owner"><button>Log in</button></form>';

/** Headers as PHP names them: spellings that differ only in case or punctuation are one header. */
function cgiHeaders({ rawHeaders }) {
  const headers = {};
  for (let at = 0; at < rawHeaders.length; at += 2) {
    const [name, value] = [rawHeaders[at].toLowerCase().replace(/[^a-z0-9]/g, '-'), rawHeaders[at + 1]];
    if (value) headers[name] = headers[name] ? `${headers[name]},${value}` : value;
  }
  return headers;
}

async function report(request, response) {
  const hash = createHash('sha256');
  for await (const chunk of request) hash.update(chunk);
  const seen = { method: request.method, path: request.url, headers: cgiHeaders(request), sha256: hash.digest('hex') };
  response.writeHead(200, { 'Content-Type': 'application/x.seen+json' }).end(JSON.stringify(seen));
}

export async function startSite(homeward, policy = 'web') {
  async function logIn(request, response) {
    const owner = new URLSearchParams(await text(request)).get('owner');
    const asked = new URLSearchParams(request.url.replace(/^[^?]*/, '')).get('return_to') ?? '/';
    const { setCookie, return_to } = await homeward.start({ policy, owner, return_to: asked });
    response.writeHead(303, { 'Set-Cookie': setCookie, Location: return_to }).end();
  }

  function route(request, response) {
    const isLogin = request.url.split('?')[0] === '/login';
    if (isLogin && request.method === 'POST') return logIn(request, response);
    if (!request.headers['user-agent']?.includes('Chrome')) return report(request, response);
    const page = isLogin ? LOGIN_FORM : `<h1>Hello, ${request.headers['homeward-user']}</h1>`;
    response.writeHead(200, { 'Content-Type': 'text/html' }).end(page);
  }

  const server = createServer(async (request, response) => {
    try {
      await route(request, response);
    } catch (error) {
      response.writeHead(500).end(String(error));
    }
  });
  new WebSocketServer({ server }).on('connection', (socket, request) => {
    socket.on('error', () => socket.terminate());
    socket.on('message', (said) => socket.send(`${cgiHeaders(request)['homeward-user']}: ${said}`));
  });
  return listen(server);
}

/** Another site, which shows the address in its `src` parameter in a frame. */
export function startFramingSite() {
  return listen(
    createServer((request, response) => {
      const src = new URLSearchParams(request.url.slice(1)).get('src');
      response.writeHead(200, { 'Content-Type': 'text/html' }).end(`<iframe src="${src}"></iframe>`);
    }),
  );
}

async function listen(server) {
  const host = randomHost();
  await once(server.listen(0, host), 'listening');
  const stop = () => server.close().closeAllConnections();
  return { url: `http://${host}:${server.address().port}`, stop };
}
