"""A sign-up and billing service, written on Azure's SDK. Its settings come on standard input."""

import datetime
import http.client
import json
import sys
import time

from azure.core.credentials import AccessToken
from azure.core.exceptions import HttpResponseError, ResourceExistsError, ResourceNotFoundError
from azure.mgmt.apimanagement import ApiManagementClient

settings = json.load(sys.stdin)
place = (settings["group"], settings["service"])


class FixedToken:
    def get_token(self, *_scopes, **_options):
        return AccessToken(settings["token"], int(time.time()) + 3600)


client = ApiManagementClient(
    FixedToken(),
    "00000000-0000-0000-0000-000000000000",
    base_url=settings["endpoint"],
    connection_verify=settings["authority"],
)
subscriptions = client.subscription


def expect(key, status):
    for gateway in settings["gateways"]:
        connection = http.client.HTTPConnection(gateway, timeout=60)
        connection.request("GET", "/a", headers={"Ocp-Apim-Subscription-Key": key})
        assert connection.getresponse().status == status


def fails(kind, call):
    try:
        call()
    except kind as error:
        return error
    raise AssertionError("it did not fail")


def create(sid, **properties):
    properties = {"scope": "/products/gold", "displayName": f"Customer {sid}", **properties}
    return subscriptions.create_or_update(*place, sid, {"properties": properties})


made = create("Acme Inc", primaryKey="chosen-key-1", ownerId="/users/u1", allowTracing=True)
assert (made.name, made.state, made.primary_key) == ("Acme Inc", "active", "chosen-key-1")
assert made.allow_tracing and made.scope.endswith(f"/service/{place[1]}/products/gold")
expect(made.primary_key, 200)
expect(made.secondary_key, 200)
fails(ResourceExistsError, lambda: create("thief", primaryKey="chosen-key-1"))
fails(ResourceNotFoundError, lambda: subscriptions.get(*place, "thief"))

others = [f"other-{number}" for number in range(5)]
for sid in others:
    create(sid)
wanted = "startswith(name,'other') and state eq 'active' and name ne 'other-2'"
pages = subscriptions.list(*place, filter=wanted, top=3).by_page()
assert [[item.name[-1] for item in page] for page in pages] == [["0", "1", "3"], ["4"]]
assert [item.name for item in client.user_subscription.list(*place, "u1")] == ["Acme Inc"]
assert len(list(client.product_subscriptions.list(*place, "gold"))) == 6
assert [item.name for item in client.product.list_by_service(*place)] == [
    "gold",
    "single",
    "vetted",
]
assert [item.path for item in client.product_api.list_by_product(*place, "gold")] == ["a"]
assert client.product_api.check_entity_exists(*place, "gold", "a")
assert subscriptions.get_entity_tag(*place, "Acme Inc")

etag = subscriptions.get(*place, "Acme Inc", cls=lambda _response, _body, headers: headers["ETag"])
suspension = {"properties": {"state": "suspended", "stateComment": "Unpaid"}}
assert subscriptions.update(*place, "Acme Inc", etag, suspension).state_comment == "Unpaid"
expect(made.primary_key, 401)
resumption = {"properties": {"state": "active"}}
stale = fails(HttpResponseError, lambda: subscriptions.update(*place, "Acme Inc", etag, resumption))
assert (stale.status_code, stale.error.code) == (412, "PreconditionFailed")
subscriptions.update(*place, "Acme Inc", "*", resumption)

subscriptions.regenerate_primary_key(*place, "Acme Inc")
expect(made.primary_key, 401)
keys = subscriptions.list_secrets(*place, "Acme Inc")
assert keys.secondary_key == made.secondary_key
expect(keys.primary_key, 200)

since = datetime.datetime.now(datetime.UTC).date() - datetime.timedelta(days=1)
period, deadline = f"timestamp ge datetime'{since}T00:00:00'", time.monotonic() + 120
expected = [("/subscriptions/Acme Inc", "/users/u1", "/products/gold", 6, 2)]
while expected != [
    (
        row.subscription_id,
        row.user_id,
        row.product_id,
        row.call_count_success,
        row.call_count_blocked,
    )
    for row in client.reports.list_by_subscription(*place, filter=period)
]:
    assert time.monotonic() < deadline, "the report never had the calls"
    time.sleep(0.2)
days = client.reports.list_by_time(*place, filter=period, interval=datetime.timedelta(days=1))
assert sum(day.call_count_total for day in days) == 8

for sid in ["Acme Inc", *others, "never-was"]:
    subscriptions.delete(*place, sid, "*")
    expect(keys.primary_key, 401)
unserved = fails(HttpResponseError, lambda: client.user.get(*place, "u1"))
assert "keygate does not serve" in unserved.message
print("passed")
