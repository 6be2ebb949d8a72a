"""Serves moto one request at a time, because its conditional writes are not atomic and DynamoDB's are."""

import sys
import threading

from moto.moto_server.werkzeug_app import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import run_simple

moto = DomainDispatcherApplication(create_backend_app)
turn = threading.Lock()


def one_at_a_time(environ, start_response):
    with turn:
        return list(moto(environ, start_response))


run_simple(sys.argv[1], int(sys.argv[2]), one_at_a_time, threaded=True)
