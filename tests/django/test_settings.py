"""The `HOMEWARD` setting, and the package as installed."""

import subprocess
import sys
from importlib import metadata, resources

from django.core.exceptions import ImproperlyConfigured
from django.test import SimpleTestCase, override_settings
from homeward.django import SessionStore
from support import HOST, KEY, REAL, configured

WRONG = {
    "URLS": [None, [], REAL, [1], [HOST], [f"ftp://{HOST}"], [f"http://{HOST}:99999"], [f"http://a:{KEY}@{HOST}"]],
    "KEY": [None, "", "short", KEY + "\n", KEY.encode()],
    "POLICY": ["", 1],
    "TIMEOUT": [0, "10", None, True, float("nan")],
    "DISCOVER": [None, "false", 0],
    "URL": [REAL],
}


class Settings(SimpleTestCase):
    def test_a_wrong_one_is_named_without_its_value(self):
        for name, values in WRONG.items():
            for value in values:
                with self.subTest(name=name, value=value), configured(**{name: value}):
                    with self.assertRaisesMessage(ImproperlyConfigured, f'HOMEWARD["{name}"]') as caught:
                        SessionStore()
                    self.assertNotIn(KEY, str(caught.exception))

    @override_settings(HOMEWARD=None)
    def test_a_missing_one_is_named(self):
        with self.assertRaisesMessage(ImproperlyConfigured, "HOMEWARD must be"):
            SessionStore()


class Package(SimpleTestCase):
    def test_it_is_typed_and_does_not_need_django(self):
        self.assertTrue((resources.files("homeward") / "py.typed").is_file())
        self.assertEqual([each for each in metadata.requires("homeward") if "extra ==" not in each], [])
        subprocess.run([sys.executable, "-c", "import homeward, sys; assert 'django' not in sys.modules"], check=True)
