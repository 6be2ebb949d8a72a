"""timer.py SETTINGS_JSON: times a Django page that reads its session, for as many seconds as each line of stdin says.

It calls the WSGI application itself. A web server would add the same time to every engine, and flatter the ratio.
"""

import io
import json
import secrets
import sys
import time
from importlib import import_module

from django.conf import settings
from django.core.wsgi import get_wsgi_application
from django.http import HttpRequest, HttpResponse
from django.urls import path

# That of `django-admin startproject`.
MIDDLEWARE = [
    "django.middleware.security.SecurityMiddleware",
    "django.contrib.sessions.middleware.SessionMiddleware",
    "django.middleware.common.CommonMiddleware",
    "django.middleware.csrf.CsrfViewMiddleware",
    "django.contrib.auth.middleware.AuthenticationMiddleware",
    "django.contrib.messages.middleware.MessageMiddleware",
    "django.middleware.clickjacking.XFrameOptionsMiddleware",
]
SESSIONS = 100


def page(request: HttpRequest) -> HttpResponse:
    return HttpResponse(request.session["_auth_user_id"])


urlpatterns = [path("", page)]


def log_in(user: str) -> str:
    session = import_module(settings.SESSION_ENGINE).SessionStore()
    cart = [{"item": secrets.token_hex(8), "count": 1} for _ in range(5)]
    session.update({"_auth_user_id": user, "_auth_user_hash": secrets.token_hex(32), "cart": cart})
    session.save()
    return f"sessionid={session.session_key}"


def main() -> None:
    settings.configure(
        SECRET_KEY=secrets.token_hex(32),
        ALLOWED_HOSTS=["shop"],
        ROOT_URLCONF=__name__,
        INSTALLED_APPS=["django.contrib.auth", "django.contrib.contenttypes"],
        MIDDLEWARE=MIDDLEWARE,
        **json.loads(sys.argv[1]),
    )
    application = get_wsgi_application()
    cookies = [log_in(str(user)) for user in range(SESSIONS)]
    request = {"REQUEST_METHOD": "GET", "HTTP_HOST": "shop", "wsgi.url_scheme": "http", "wsgi.input": io.BytesIO()}

    def time_page(user: int) -> float:
        began = time.perf_counter()
        response = application({**request, "HTTP_COOKIE": cookies[user]}, lambda *_: None)
        response.close()
        taken = time.perf_counter() - began
        if response.content != str(user).encode():
            sys.exit(f"a page had status {response.status_code}, and not its user")
        return taken

    for line in sys.stdin:
        end, times = time.monotonic() + float(line), []
        while time.monotonic() < end:
            times.append(time_page(len(times) % SESSIONS))
        print(json.dumps(times), flush=True)


if __name__ == "__main__":
    main()
