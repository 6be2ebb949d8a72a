// An ordinary Passport app, which does not know whose session middleware it has.

import { once } from 'node:events';
import { createServer } from 'node:http';

import express5 from 'express';
import passports from 'passport';
import LocalStrategy from 'passport-local';

/** Serves on loopback until the test `t` ends, and gives the address. */
export async function listen(t, handler) {
  const server = createServer(handler).listen(0, '127.0.0.1');
  await once(server, 'listening');
  t.after(() => server.close().closeAllConnections());
  return `http://127.0.0.1:${server.address().port}`;
}

/** `routes` adds a test's own. An error is answered with its code. */
export function openShop(t, sessions, { express = express5, routes = () => {}, serialize = (name) => name } = {}) {
  const passport = new passports.Passport();
  passport.use(new LocalStrategy((name, password, done) => done(null, password === 'right' && { name })));
  passport.serializeUser(({ name }, done) => done(null, serialize(name)));
  passport.deserializeUser((stored, done) => done(null, { name: stored.id ?? stored }));

  const app = express();
  app.use(express.urlencoded({ extended: false }), sessions, passport.session());
  app.get('/', (req, res) => res.json({ user: req.user?.name ?? null, cart: req.session.cart ?? [] }));
  app.post('/cart', (req, res) => {
    (req.session.cart ??= []).push(req.body.item);
    res.redirect('/');
  });
  app.post('/login', passport.authenticate('local', { keepSessionInfo: true }), (req, res) => {
    if (req.body.remember) req.session.cookie.maxAge = Number(req.body.remember);
    res.redirect('/');
  });
  app.post('/logout', (req, res, next) => req.logout((error) => (error ? next(error) : res.redirect('/'))));
  for (const method of ['regenerate', 'destroy', 'reload', 'save']) {
    app.post(`/${method}`, (req, res, next) => {
      req.session.cart = [method];
      req.session[method]((error) => {
        if (error) return next(error);
        res.json({ cart: req.session?.cart, hasId: Boolean(req.sessionID) && req.session?.id === req.sessionID });
      });
    });
  }
  routes(app);
  app.use((error, _req, res, _next) => res.status(error.status ?? 500).send(error.code ?? error.message));
  return listen(t, app);
}

/** Stops a request after its session was read. `reached` resolves to the function that lets it go on. */
export function gate() {
  let pause;
  const reached = new Promise((resolve) => (pause = (_req, _res, next) => resolve(() => next())));
  return { pause, reached };
}
