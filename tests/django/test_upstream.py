"""Django's own tests of a session engine, from its source package. All of them apply."""

from django.test import SimpleTestCase
from homeward.django import SessionStore

# The module, not its classes: the runner would also collect the tests of Django's engines.
from sessions_tests import tests as upstream


class DjangosOwnTests(upstream.SessionTestsMixin, SimpleTestCase):
    backend = SessionStore
