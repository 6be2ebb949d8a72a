from django.contrib import admin, auth
from django.http import HttpResponse, JsonResponse
from django.shortcuts import redirect
from django.template import RequestContext, Template
from django.urls import path
from homeward.django import log_out_everywhere

PAGE = Template("""<!doctype html><link rel="icon" href="data:,">
<p id="status">{{ user.username|default:"visitor" }}: {{ cart|join:", "|default:"nothing" }}</p>
<form method="post" action="/add/">{% csrf_token %}<input name="item"><button>Add</button></form>
<form method="post" action="/everywhere/">{% csrf_token %}<button>Log out everywhere</button></form>""")


def home(request):
    return HttpResponse(PAGE.render(RequestContext(request, {"cart": request.session.get("cart", [])})))


def add(request):
    request.session["cart"] = [*request.session.get("cart", []), request.POST["item"]]
    return redirect("/")


def everywhere(request):
    log_out_everywhere(request.user)
    auth.logout(request)
    return redirect("/")


async def asynchronous(request):
    if "username" in request.POST:
        await auth.alogin(request, await auth.aauthenticate(request, **request.POST.dict()))
    if "item" in request.POST:
        await request.session.aset("cart", [request.POST["item"]])
    if "logout" in request.POST:
        await auth.alogout(request)
    user = await auth.aget_user(request)
    return JsonResponse({"user": user.username, "cart": await request.session.aget("cart")})


urlpatterns = [
    path("", home),
    path("add/", add),
    path("everywhere/", everywhere),
    path("async/", asynchronous),
    path("admin/", admin.site.urls),
]
