//! `oauth2.federated`, with the API server's own tokens.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::sync::{Arc, Mutex};

use jsonwebtoken::jwk::JwkSet;
use jsonwebtoken::{DecodingKey, Validation};
use keygate_e2e::manifest::api;
use keygate_e2e::world::{SHARED, World};
use keygate_e2e::{Load, Run, get, until};
use serde_json::{Value, json};

const AUDIENCE: &str = "api://AzureADTokenExchange";

/// Checks each assertion against the API server's keys, as Entra does. Its access token names the
/// assertion's subject, and lasts for a second.
struct TokenEndpoint {
    url: String,
    assertions: Arc<Mutex<Vec<String>>>,
}

impl TokenEndpoint {
    fn start() -> Self {
        let keys: JwkSet =
            serde_json::from_value(SHARED.kubectl("get --raw /openid/v1/jwks").run().json())
                .unwrap();
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}/token", listener.local_addr().unwrap());
        let assertions = Arc::<Mutex<Vec<_>>>::default();
        let seen = assertions.clone();
        std::thread::spawn(move || {
            for mut socket in listener.incoming().flatten() {
                let mut reader = BufReader::new(&socket);
                let head: Vec<_> = (&mut reader)
                    .lines()
                    .map_while(Result::ok)
                    .take_while(|line| !line.is_empty())
                    .collect();
                let Some(length) =
                    head.iter().find_map(|line| line.strip_prefix("content-length: "))
                else {
                    continue;
                };
                let mut body = vec![0; length.parse().unwrap()];
                reader.read_exact(&mut body).unwrap();
                let form: BTreeMap<_, _> =
                    url::form_urlencoded::parse(&body).into_owned().collect();
                assert_eq!(
                    form["client_assertion_type"],
                    "urn:ietf:params:oauth:client-assertion-type:jwt-bearer"
                );
                assert_eq!((&*form["client_id"], form.get("client_secret")), ("app", None));
                let assertion = &form["client_assertion"];
                let header = jsonwebtoken::decode_header(assertion).unwrap();
                let key = DecodingKey::from_jwk(keys.find(&header.kid.unwrap()).unwrap()).unwrap();
                let mut validation = Validation::new(header.alg);
                validation.set_audience(&[AUDIENCE]);
                let claims =
                    jsonwebtoken::decode::<Value>(assertion, &key, &validation).unwrap().claims;
                seen.lock().unwrap().push(assertion.clone());
                let token = json!({"access_token": claims["sub"], "expires_in": 1});
                write!(socket, "HTTP/1.0 200 OK\r\n\r\n{token}").ok();
            }
        });
        Self { url, assertions }
    }

    fn api(&self, name: &str, account: &str, audience: &str) -> String {
        let federated = format!(
            "federated: {{serviceAccountName: {account}, clientId: app, audience: '{audience}'}}"
        );
        let oauth2 = format!("oauth2: {{tokenUrl: '{}', {federated}}}", self.url);
        api(name, &format!("subscriptionRequired: false, backend: {{credentials: {{{oauth2}}}}}"))
    }

    fn last(&self) -> String {
        self.assertions.lock().unwrap().last().unwrap().clone()
    }
}

fn add_account(world: &World, namespace: &str, name: &str, is_labelled: bool) {
    world.kubectl(&format!("-n {namespace} create serviceaccount {name}")).run().ok();
    let label =
        format!("-n {namespace} label serviceaccount {name} keygate.dev/credential={is_labelled}");
    world.kubectl(&label).run().ok();
}

#[test]
fn a_service_accounts_token_signs_in_through_renewals_and_a_new_operator_until_its_label_goes() {
    let operator = json!({"federatedAudiences": [AUDIENCE], "extraArgs": ["--token-renewal=2s"]});
    let (mut world, endpoint) =
        (World::on(&SHARED, 1, json!({"operator": operator})), TokenEndpoint::start());
    for namespace in ["$A", "$B"] {
        add_account(&world, namespace, "caller", true);
    }
    world.settle(&[
        endpoint.api("$A/a", "caller", AUDIENCE),
        endpoint.api("$B/b", "caller", AUDIENCE),
    ]);
    for (path, namespace) in [("/a", "$A"), ("/b", "$B")] {
        assert_eq!(world.call(path, ""), 200);
        let expected = world.fill(&format!("Bearer system:serviceaccount:{namespace}:caller"));
        assert_eq!(world.backend.only().header("authorization"), Some(&*expected));
    }

    let (gateway, version) = (
        world.gateways[0].port("http"),
        world.get("apis $A/a")["metadata"]["resourceVersion"].clone(),
    );
    let load = Load::start(move || assert_eq!(get(gateway, "/a", &[]).status, 200));
    for restarts in [false, false, true, false] {
        if restarts {
            world.operator.restart();
        }
        load.pass(20);
        let before = endpoint.last();
        until("the assertion is renewed", || endpoint.last() != before);
    }
    drop(load);
    assert_eq!(
        world.get("apis $A/a")["metadata"]["resourceVersion"],
        version,
        "its status was rewritten"
    );
    let public = world.kubectl("get configmaps,events,apis -A -o json").run().ok()
        + &world.operator.process.log()
        + &world.gateways[0].process.log();
    assert!(endpoint.assertions.lock().unwrap().iter().all(|token| !public.contains(token)));

    world.kubectl("-n $A label serviceaccount caller keygate.dev/credential-").run().ok();
    world.shows("apis $A/a", "CredentialNotLabelled");
    assert_eq!([world.call("/a", ""), world.call("/b", "")], [503, 200]);
}

#[test]
fn an_account_or_an_audience_that_may_not_be_used_is_refused_with_the_remedy() {
    // One of the API server's own, which its name does not give away.
    let own = "test-cluster";
    let values = json!({"operator": {"federatedAudiences": [AUDIENCE, own]}});
    let (world, endpoint) = (World::on(&SHARED, 1, values), TokenEndpoint::start());
    add_account(&world, "$A", "good", true);
    add_account(&world, "$A", "plain", false);
    add_account(&world, "$B", "theirs", true);
    for (name, account, audience, reason, remedy) in [
        (
            "plain",
            "plain",
            AUDIENCE,
            "CredentialNotLabelled",
            "lacks the label keygate.dev/credential=true; add it",
        ),
        (
            "theirs",
            "theirs",
            AUDIENCE,
            "CredentialNotFound",
            "does not exist in the Api's namespace",
        ),
        ("unlisted", "good", "other", "NotAllowed", "operator.federatedAudiences"),
        ("own", "good", own, "NotAllowed", "the API server accepts tokens with this audience"),
    ] {
        world.apply(&[endpoint.api(&format!("$A/{name}"), account, audience)]);
        let status = world.shows(&format!("apis $A/{name}"), reason);
        assert!(status["conditions"][0]["message"].as_str().unwrap().contains(remedy), "{status}");
        world.comes_to(&format!("/{name}"), "", 503);
    }
    let qualified = world.fill(&endpoint.api("$A/qualified", "$B/theirs", AUDIENCE));
    assert!(world.kubectl("apply -f -").feed(qualified).err.contains("serviceAccountName"));
    assert!(endpoint.assertions.lock().unwrap().is_empty());
}
