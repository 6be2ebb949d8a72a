import json
import os
from pathlib import Path

from stock.settings import *  # noqa: F403

DEV = json.loads(Path(os.environ["DEV_JSON"]).read_text())
REGIONS = os.environ.get("SHOP_REGIONS", "us-east eu-west").split()

# All that Homeward needs.
SESSION_ENGINE = "homeward.django"
HOMEWARD = {"URLS": [DEV["regions"][name]["url"] for name in REGIONS], "KEY": DEV["backend_key"]}

ROOT_URLCONF = "shop.urls"
ALLOWED_HOSTS = ["*"]
PASSWORD_HASHERS = ["django.contrib.auth.hashers.MD5PasswordHasher"]
# Keeps the warnings of staged outages out of the tests' output.
LOGGING = {
    "version": 1,
    "disable_existing_loggers": False,
    "handlers": {"none": {"class": "logging.NullHandler"}},
    "loggers": {"homeward": {"handlers": ["none"]}},
}
# Django's own tests define a model, which needs its app.
INSTALLED_APPS += ["sessions_tests"]  # noqa: F405
