// As much of a browser as a login needs: it keeps cookies, and follows no redirect by itself.

export class Browser {
  /** @type {Map<string, string>} */
  cookies = new Map();

  /** @param {string} [site] what paths are relative to */
  constructor(site) {
    this.site = site;
  }

  get id() {
    return this.cookies.get('homeward_session');
  }

  /** Another browser with the cookies that this one has now. */
  copy(site = this.site) {
    return Object.assign(new Browser(site), { cookies: new Map(this.cookies) });
  }

  get(path, headers) {
    return this.#send(path, { method: 'GET' }, headers);
  }

  post(path, form = {}) {
    return this.#send(path, { method: 'POST', body: new URLSearchParams(form) });
  }

  logIn(username, form) {
    return this.post('/login', { username, password: 'right', ...form });
  }

  /** What the shop's first page shows. */
  async sees() {
    const { status, text } = await this.get('/');
    return status === 200 ? JSON.parse(text) : status;
  }

  async #send(path, request, headers) {
    const cookie = [...this.cookies].map((pair) => pair.join('=')).join('; ');
    const response = await fetch(new URL(path, this.site), {
      ...request,
      headers: { cookie, ...headers },
      redirect: 'manual',
      signal: AbortSignal.timeout(30_000),
    });
    const setCookies = response.headers.getSetCookie();
    for (const line of setCookies) {
      const [, name, value] = line.match(/^(.*?)=([^;]*)/);
      if (value) this.cookies.set(name, value);
      else this.cookies.delete(name);
    }
    const { status } = response;
    return { status, setCookies, location: response.headers.get('location'), text: await response.text() };
  }
}
