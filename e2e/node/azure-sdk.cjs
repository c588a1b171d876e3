// A sign-up and billing service, written on Azure's SDK. Its settings come on standard input.
const assert = require("node:assert/strict");
const { readFileSync } = require("node:fs");
const { setTimeout: sleep } = require("node:timers/promises");
const { ApiManagementClient } = require("@azure/arm-apimanagement");

const settings = JSON.parse(readFileSync(0, "utf8"));
const place = [settings.group, settings.service];
const credential = {
  getToken: async () => ({ token: settings.token, expiresOnTimestamp: Date.now() + 3_600_000 }),
};
const client = new ApiManagementClient(credential, "00000000-0000-0000-0000-000000000000", {
  endpoint: settings.endpoint,
});
const subscriptions = client.subscription;

async function expect(key, status) {
  for (const gateway of settings.gateways) {
    const response = await fetch(`http://${gateway}/a`, { headers: { "Ocp-Apim-Subscription-Key": key } });
    await response.text();
    assert.equal(response.status, status);
  }
}

async function all(items) {
  const found = [];
  for await (const item of items) found.push(item);
  return found;
}

async function main() {
  const create = (sid, more) =>
    subscriptions.createOrUpdate(...place, sid, { scope: "/apis/a", displayName: `Customer ${sid}`, ...more });
  const made = await create("Acme_1", { secondaryKey: "chosen-key-2", state: "active" });
  assert.deepEqual([made.name, made.state, made.secondaryKey], ["Acme_1", "active", "chosen-key-2"]);
  await expect(made.primaryKey, 200);
  await expect("chosen-key-2", 200);

  const others = ["other-0", "other-1", "other-2", "other-3"];
  for (const sid of others) await create(sid);
  const filter = "contains(displayName,'Customer other') and name ne 'other-1'";
  const pages = await all(subscriptions.list(...place, { filter, top: 2 }).byPage());
  assert.deepEqual(pages.map((page) => page.map((item) => item.name)), [["other-0", "other-2"], ["other-3"]]);

  const expirationDate = new Date("2100-01-01T00:00:00Z");
  const suspended = await subscriptions.update(...place, "Acme_1", made.eTag, { state: "suspended", expirationDate });
  assert.deepEqual([suspended.state, suspended.expirationDate], ["suspended", expirationDate]);
  await expect(made.primaryKey, 401);
  await assert.rejects(subscriptions.delete(...place, "Acme_1", made.eTag), { statusCode: 412 });
  await subscriptions.update(...place, "Acme_1", suspended.eTag, { state: "active" });

  await subscriptions.regenerateSecondaryKey(...place, "Acme_1");
  await expect("chosen-key-2", 401);
  const keys = await subscriptions.listSecrets(...place, "Acme_1");
  assert.equal(keys.primaryKey, made.primaryKey);
  await expect(keys.secondaryKey, 200);

  const yesterday = new Date(Date.now() - 86_400_000).toISOString().slice(0, 10);
  const deadline = Date.now() + 120_000;
  for (;;) {
    const period = `timestamp ge datetime'${yesterday}T00:00:00' and timestamp le datetime'${new Date().toISOString()}'`;
    const rows = await all(client.reports.listByApi(...place, period, { orderby: "callCountTotal desc" }));
    if (rows.map((row) => [row.apiId, row.callCountSuccess, row.callCountBlocked]).join() === "/apis/a,6,2") break;
    assert.ok(Date.now() < deadline, `the report never had the calls: ${JSON.stringify(rows)}`);
    await sleep(200);
  }

  for (const sid of ["Acme_1", ...others]) {
    await subscriptions.delete(...place, sid, "*");
    await expect(keys.primaryKey, 401);
  }
  await assert.rejects(subscriptions.get(...place, "Acme_1"), { statusCode: 404, code: "ResourceNotFound" });
  console.log("passed");
}

main();
