// Clients that start sessions, give up after 10 s and follow `Retry-After`, and viewers who are watching already.
//
// Arguments: host, port, the secret of the JWTs.

import { createHmac } from 'node:crypto';
import { connect } from 'node:net';
import { performance } from 'node:perf_hooks';
import process from 'node:process';
import { setTimeout as sleep } from 'node:timers/promises';

import { fail, obey } from './client.js';

const [host, port, secret] = process.argv.slice(2);
const GIVING_UP_MS = 10_000;
const MOST_CONNECTIONS = 12_000;
const HEADER = Buffer.from('{"alg":"HS256","typ":"JWT"}').toString('base64url');
const EXPIRY = Math.floor(Date.now() / 1000) + 86_400;
const NO_ANSWER = { status: 0, head: '', body: '' };

/** Takes one request at a time. */
class Connection {
  #socket;
  #received = '';
  #settle;

  ask(request) {
    this.#socket ??= this.#open();
    this.#socket.write(request);
    const timer = setTimeout(() => this.close(), GIVING_UP_MS);
    return new Promise((resolve) => {
      this.#settle = (answer) => {
        clearTimeout(timer);
        resolve(answer);
      };
    });
  }

  close() {
    this.#socket?.destroy();
    [this.#socket, this.#received] = [undefined, ''];
    this.#settle?.(NO_ANSWER);
  }

  #open() {
    const socket = connect({ host, port, noDelay: true }).setEncoding('latin1');
    socket.on('error', () => {});
    socket.on('close', () => this.#socket === socket && this.close());
    return socket.on('data', (data) => {
      const text = (this.#received += data);
      const end = text.indexOf('\r\n\r\n');
      const head = text.slice(0, end);
      if (end < 0 || text.length < end + 4 + Number(/content-length: (\d+)/.exec(head)?.[1] ?? 0)) return;
      this.#received = '';
      this.#settle({ status: Number(head.slice(9, 12)), head, body: text.slice(end + 4) });
    });
  }
}

function request(line, header, body = '') {
  return `${line} HTTP/1.1\r\nHost: bench\r\n${header}\r\nContent-Length: ${body.length}\r\n\r\n${body}`;
}

let [owners, devices] = [0, 0];

function start(owner, more = '') {
  const claims = Buffer.from(`{"sub":"${process.pid}-${owner}","exp":${EXPIRY}}`).toString('base64url');
  const token = `${HEADER}.${claims}.${createHmac('sha256', secret).update(`${HEADER}.${claims}`).digest('base64url')}`;
  return request('POST /sessions', `Authorization: Bearer ${token}`, `{"device_id":"${devices++}"${more}}`);
}

const admitted = [];
const startOfNew = () => start(owners++);
const startOfKnown = () => start(admitted[devices % admitted.length]);
const isSound = (answer) => answer.status >= 200 && answer.status < 300 && !answer.head.includes('homeward-degraded');
const all = (count, work) => Promise.all(Array.from({ length: count }, (_, number) => work(number)));

/** Sends a start until it is admitted, or until `end`. */
async function persist(connection, raw, tally, end = Infinity) {
  while (performance.now() < end) {
    const answer = await connection.ask(raw);
    if (answer.status === 201) return answer;
    if (answer.status !== 0 && answer.status !== 503) fail(`a start got ${answer.head} ${answer.body}`);
    if (performance.now() < end) tally[answer.body.includes('overloaded') ? 'refused' : 'failed']++;
    await sleep(Math.min(1000 * Number(/retry-after: (\d+)/.exec(answer.head)?.[1] ?? 1), end - performance.now()));
  }
}

async function withConnection(work) {
  const connection = new Connection();
  return work(connection).finally(() => connection.close());
}

const startOne = (raw) => withConnection((connection) => persist(connection, raw, {}));
const idOf = (answer) => JSON.parse(answer.body).session_id;

/** Each client starts one session after the other. */
async function crowd({ clients, seconds, known }) {
  const [tally, end] = [{ started: 0, refused: 0, failed: 0 }, performance.now() + 1000 * seconds];
  const next = known ? startOfKnown : startOfNew;
  await all(clients, () =>
    withConnection(async (connection) => {
      for (let owner = owners; await persist(connection, next(), tally, end); owner = owners) {
        if (!known) admitted.push(owner);
        tally.started += performance.now() < end;
      }
    }),
  );
  return tally;
}

/** Starts arrive at a fixed rate, whatever becomes of those before them. */
async function flood({ rate, seconds, known }) {
  const [tally, began, idle, underWay] = [{ sent: 0, started: 0 }, performance.now(), [], new Set()];
  const next = known ? startOfKnown : startOfNew;
  for (let now = began; now < began + 1000 * seconds; await sleep(2), now = performance.now()) {
    const due = Math.min(((now - began) * rate) / 1000, tally.sent + 500);
    for (; tally.sent < due && underWay.size < MOST_CONNECTIONS; tally.sent++) {
      const connection = idle.pop() ?? new Connection();
      const asking = connection.ask(next()).then((answer) => {
        tally.started += answer.status === 201;
        underWay.delete(asking);
        idle.push(connection);
      });
      underWay.add(asking);
    }
  }
  const counted = { ...tally };
  await Promise.all(underWay);
  idle.forEach((connection) => connection.close());
  return counted;
}

let viewers = [];

async function gather({ count }) {
  viewers = await all(count, async () => idOf(await startOne(startOfNew())));
  return viewers;
}

/** Each viewer sends a heartbeat and a read in every second. */
async function watch({ seconds }) {
  const [took, end] = [[], performance.now() + 1000 * seconds];
  let unsound = 0;
  await all(viewers.length, (number) =>
    withConnection(async (connection) => {
      for (let turn = 0; performance.now() < end; turn++) {
        await sleep(1000 * Math.random());
        const line = turn % 2 ? 'GET /sessions/current' : 'POST /sessions/heartbeat';
        const asked = performance.now();
        const answer = await connection.ask(request(line, `Homeward-Session: ${viewers[number]}`));
        took.push(performance.now() - asked);
        unsound += !isSound(answer);
      }
    }),
  );
  return { unsound, p99: took.sort((a, b) => a - b)[Math.floor(took.length * 0.99)] };
}

/** Accounts start two devices each. */
async function families({ count }) {
  const evictions = await all(count, async () => {
    const owner = owners++;
    await startOne(start(owner));
    return JSON.parse((await startOne(start(owner))).body).evicted.length;
  });
  return evictions.reduce((sum, evicted) => sum + evicted);
}

/** From now on, one session with 16 KB of data is patched in a loop. */
async function makeNoise() {
  const id = idOf(await startOne(start(owners++, `,"data":{"fill":"${'x'.repeat(16_000)}"}`)));
  const patch = request('PATCH /sessions/current', `Homeward-Session: ${id}`, '{"data":{"n":1}}');
  void withConnection(async (connection) => {
    while ((await connection.ask(patch)).status !== 0);
  });
  return id;
}

await obey({ crowd, flood, gather, watch, families, makeNoise });
