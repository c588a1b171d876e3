// An OpenID provider for the tests, at which anyone signs in with a user and groups of their choice.
// Arguments: the folder with its packages, its port, and the clients as JSON.
//
// A user's prefix changes their claims. `unverified-` has an address that is not verified. `entra-` has
// all claims in the ID token and no `email_verified`, `edov-` has `xms_edov` too, and `crowded-` has
// too many groups for a token. A GET of /quirk/NAME turns on another provider's behaviour.

import { createHash, generateKeyPairSync } from "node:crypto";
import { createServer } from "node:http";
import { createRequire } from "node:module";
import { text } from "node:stream/consumers";

const [packages, port, clients] = process.argv.slice(2);
const { default: Provider } = await import(createRequire(`${packages}/`).resolve("oidc-provider"));
const { privateKey } = generateKeyPairSync("rsa", { modulusLength: 2048 });
const accounts = new Map();
const quirks = new Set();

// Unless the account is like Entra's, the ID token has only `sub`, and the rest comes from userinfo.
function claimsOf(sub, use) {
  const { isLikeEntra, ...claims } = accounts.get(sub);
  return use === "userinfo" || isLikeEntra ? { sub, ...claims } : { sub };
}

function account(user, groups) {
  const [, prefix, name] = user.match(/^(?:(unverified|entra|edov|crowded)-)?(.*)$/s);
  const claims = { name: user, groups, email: `${name}@example.com`, oid: `oid-of-${name}` };
  const elsewhere = { _claim_names: { groups: "a" }, _claim_sources: { a: { endpoint: "urn:a" } } };
  return {
    unverified: { ...claims, email_verified: false },
    entra: { ...claims, isLikeEntra: true },
    edov: { ...claims, isLikeEntra: true, xms_edov: true },
    crowded: { name: user, isLikeEntra: true, ...elsewhere },
    undefined: { ...claims, email_verified: true },
  }[prefix];
}

const provider = new Provider(`http://localhost:${port}`, {
  clients: JSON.parse(clients),
  jwks: { keys: [privateKey.export({ format: "jwk" })] },
  cookies: { keys: ["for tests"] },
  pkce: { required: () => true },
  claims: { profile: ["name", "groups", "oid"], email: ["email", "email_verified", "xms_edov"] },
  conformIdTokenClaims: false,
  subjectTypes: ["public", "pairwise"],
  pairwiseIdentifier: (_, sub, { clientId }) =>
    createHash("sha256").update(`${clientId} ${sub}`).digest("hex"),
  features: { devInteractions: { enabled: false }, clientCredentials: { enabled: true } },
  scopes: ["openid", "offline_access", "read"],
  ttl: { ClientCredentials: 600 },
  findAccount: (_, sub) => ({ accountId: sub, claims: (use) => claimsOf(sub, use) }),
});

async function signIn(request, response) {
  const form = new URLSearchParams(await text(request));
  const user = form.get("user");
  if (user === null) {
    response.setHeader("Content-Type", "text/html");
    return response.end(
      '<form method="post"><input name="user"><input name="groups"><button>Sign in</button></form>',
    );
  }
  if (user === "refused") {
    const refusal = { error: "access_denied", error_description: "<b>Not assigned</b> to the app" };
    return provider.interactionFinished(request, response, refusal);
  }
  const accountId = Buffer.from(user).toString("hex");
  accounts.set(accountId, account(user, form.get("groups").split(",")));
  const { params } = await provider.interactionDetails(request, response);
  const grant = new provider.Grant({ accountId, clientId: params.client_id });
  grant.addOIDCScope(params.scope);
  const result = { login: { accountId }, consent: { grantId: await grant.save() } };
  return provider.interactionFinished(request, response, result);
}

async function holder(request, response) {
  const token = await provider.ClientCredentials.find(request.url.split("/")[2]);
  response.end(token?.scope === "read" ? token.clientId : "");
}

function refuse(response, error) {
  response.writeHead(401, { "Content-Type": "application/json" });
  response.end(JSON.stringify({ error }));
}

const protocol = provider.callback();
const pages = {
  interaction: signIn,
  holder,
  quirk: (request, response) => response.end(String(quirks.add(request.url.split("/")[2]).size)),
  // As in Azure AD B2C, the discovery document is also under a path that the issuer does not have.
  tenant: (request, response) =>
    protocol(Object.assign(request, { url: "/.well-known/openid-configuration" }), response),
  me: (request, response) =>
    quirks.has("no-userinfo") ? refuse(response, "invalid_token") : protocol(request, response),
  token: (request, response) =>
    quirks.has("secret-in-form") && request.headers.authorization
      ? refuse(response, "invalid_client")
      : protocol(request, response),
};
createServer((request, response) =>
  (pages[request.url.split("/")[1]] ?? protocol)(request, response),
).listen(port, "127.0.0.1");
