"""Verifies a request with the Standard Webhooks library. Takes the secret, the headers as JSON, and the body."""

import json
import sys

from standardwebhooks import Webhook

secret, headers, body = sys.argv[1:]
Webhook(secret).verify(body, json.loads(headers))
